from django.apps import AppConfig


class DynamicGroupConfig(AppConfig):
    name = "apps.vae.dynamic_group"
    verbose_name = "Dynamic groups"
