from importlib import import_module

from django.apps import apps
from django.db.models.signals import post_migrate, pre_migrate
from django.utils.module_loading import module_has_submodule

from apps.core.runtime.declarations import ApiConfig


class RuntimeConfig(ApiConfig):
    name = "apps.core.runtime"
    verbose_name = "System"
    purge = [
        "services.purge_changes",
        "services.purge_heartbeats",
        "services.purge_logins",
        "services.purge_purges",
        "services.purge_submissions",
    ]

    def ready(self) -> None:
        from apps.core.runtime.database import failover, last_ids

        pre_migrate.connect(last_ids.remember, sender=self)
        post_migrate.connect(last_ids.restore, sender=self)
        post_migrate.connect(failover.install, sender=self)
        # An app that was written for the first release declares nothing, and adds its hooks on import.
        for config in apps.get_app_configs():
            if not isinstance(config, ApiConfig) and module_has_submodule(config.module, "services"):
                import_module(f"{config.name}.services")
