from django.apps import AppConfig


class AppRequirementConfig(AppConfig):
    name = "apps.vae.app_requirement"
    verbose_name = "Application requirements"
