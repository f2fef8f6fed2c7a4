from django.db import models

from apps.core.sbi.models import Resource

REGISTRATIONS = "/msgs-asregistration/v1/registrations"


class ASRegistration(Resource):
    as_svc_id = models.TextField("asSvcId", db_index=True)

    class Meta:
        verbose_name = "AS registration"

    def __str__(self) -> str:
        return self.as_svc_id

    @property
    def path(self) -> str:
        return f"{REGISTRATIONS}/{self.pk}"

    @property
    def target_uri(self) -> str:
        return self.data.get("targetUri", "")
