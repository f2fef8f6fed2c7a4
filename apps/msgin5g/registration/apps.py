from django.apps import AppConfig


class RegistrationConfig(AppConfig):
    name = "apps.msgin5g.registration"
    verbose_name = "MSGin5G registration"
