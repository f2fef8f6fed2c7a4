from django.apps import AppConfig


class PatientConfig(AppConfig):
    name = "tests.support.patient"

    def ready(self):
        from apps.access.link import places

        places.WAIT = 600
