from django.apps import AppConfig


class ClientsConfig(AppConfig):
    name = "apps.core.clients"
    verbose_name = "Clients"
