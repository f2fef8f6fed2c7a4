from django.apps import AppConfig


class MessageDeliveryConfig(AppConfig):
    name = "apps.vae.message_delivery"
    verbose_name = "V2X message delivery"
