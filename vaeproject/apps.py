from importlib import import_module

from django.apps import AppConfig


class ProjectConfig(AppConfig):
    name = "vaeproject"

    def ready(self) -> None:
        import_module("vaeproject.celery")  # Every process may send tasks.
