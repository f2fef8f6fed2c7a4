from django.db.models.signals import post_migrate

from apps.core.runtime.declarations import ApiConfig


class ConsoleConfig(ApiConfig):
    name = "apps.console"
    verbose_name = "Console"
    purge = ["services.purge_samples"]

    def ready(self) -> None:
        from apps.console.roles import extend_roles

        post_migrate.connect(extend_roles)  # Before django.contrib.auth's, as INSTALLED_APPS has it.
