from django.apps import AppConfig


class V1aeConfig(AppConfig):
    name = "apps.access.v1ae"
    verbose_name = "V1-AE"
