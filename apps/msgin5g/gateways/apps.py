from django.apps import AppConfig


class GatewaysConfig(AppConfig):
    name = "apps.msgin5g.gateways"
    verbose_name = "Message gateways"
