from django.apps import AppConfig


class DevicesConfig(AppConfig):
    name = "apps.core.devices"
    verbose_name = "Devices"
