from django.apps import AppConfig
from django.utils.module_loading import autodiscover_modules


class RuntimeConfig(AppConfig):
    name = "apps.core.runtime"
    verbose_name = "System"

    def ready(self) -> None:
        # Apps register their hooks and housekeeping steps where they define them.
        autodiscover_modules("services")
