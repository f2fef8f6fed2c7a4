from django.apps import AppConfig


class CapifConfig(AppConfig):
    name = "apps.core.capif"
    verbose_name = "CAPIF"
