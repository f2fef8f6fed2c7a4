from django.apps import AppConfig


class OutboxConfig(AppConfig):
    name = "apps.core.outbox"
    verbose_name = "Outbox"
