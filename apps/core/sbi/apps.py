from django.apps import AppConfig


class SbiConfig(AppConfig):
    name = "apps.core.sbi"
    verbose_name = "All APIs"
