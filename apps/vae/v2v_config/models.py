from django.db import models

from apps.core.devices.models import Delivery
from apps.core.devices.services.targets import Target
from apps.core.sbi.models import Resource

CONFIGURATIONS = "/vae-v2v-config-req/v1/configurations"


class V2vConfiguration(Resource):
    relay_ue_ids = models.JSONField(default=list)
    unwilling_ue_ids = models.JSONField(default=list)  # Candidates that have refused it since the last PUT.

    class Meta:
        verbose_name = "V2V configuration"

    def __str__(self) -> str:
        return str(self.target)

    @property
    def target(self) -> Target:
        return Target(group_id=self.data.get("groupId", ""), service_id=self.data.get("serviceId", ""))

    @property
    def path(self) -> str:
        return f"{CONFIGURATIONS}/{self.pk}"


class V2vFrame(Delivery):
    """A `v2v` frame for one device."""

    class Meta:
        proxy = True
