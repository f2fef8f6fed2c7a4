from django.db.models.signals import post_migrate

from apps.core.runtime.declarations import ApiConfig


class ConsoleConfig(ApiConfig):
    name = "apps.console"
    verbose_name = "Console"
    purge = ["services.purge_samples"]

    def ready(self) -> None:
        from apps.console.roles import create_roles

        post_migrate.connect(create_roles, sender=self)
