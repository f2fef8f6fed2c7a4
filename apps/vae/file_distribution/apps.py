from django.apps import AppConfig


class FileDistributionConfig(AppConfig):
    name = "apps.vae.file_distribution"
    verbose_name = "File distribution"
