from django.apps import AppConfig
from django.db.models.signals import post_migrate, pre_migrate
from django.utils.module_loading import autodiscover_modules


class RuntimeConfig(AppConfig):
    name = "apps.core.runtime"
    verbose_name = "System"

    def ready(self) -> None:
        from apps.core.runtime import failover, last_ids

        pre_migrate.connect(last_ids.remember, sender=self)
        post_migrate.connect(last_ids.restore, sender=self)
        post_migrate.connect(failover.install, sender=self)
        # Apps register their hooks and housekeeping steps where they define them.
        autodiscover_modules("services")
