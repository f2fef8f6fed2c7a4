from django.apps import AppConfig


class ServiceContinuityConfig(AppConfig):
    name = "apps.vae.service_continuity"
    verbose_name = "Service continuity"
