from django.apps import AppConfig


class DeliveryConfig(AppConfig):
    name = "apps.msgin5g.delivery"
    verbose_name = "MSGin5G delivery"
