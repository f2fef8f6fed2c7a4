from django.apps import AppConfig


class TopicsConfig(AppConfig):
    name = "apps.msgin5g.topics"
    verbose_name = "MSGin5G topics"
