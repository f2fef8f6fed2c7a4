from django.apps import AppConfig


class GeoConfig(AppConfig):
    name = "apps.core.geo"
    verbose_name = "Geography"
