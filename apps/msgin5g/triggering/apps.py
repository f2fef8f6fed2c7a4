from django.apps import AppConfig


class TriggeringConfig(AppConfig):
    name = "apps.msgin5g.triggering"
    verbose_name = "Device triggering"
