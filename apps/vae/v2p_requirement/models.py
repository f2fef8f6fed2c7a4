from django.db import models

from apps.core.devices.models import Delivery
from apps.core.devices.services.targets import Target
from apps.core.sbi.models import Resource

PROVISIONINGS = "/vae-v2P-app-req/v1/provisionings"


class V2pProvisioning(Resource):
    """An Individual V2P Application Requirements Provisioning, for either a group or a service."""

    group_id = models.TextField("groupId", blank=True)
    service_id = models.TextField("serviceId", blank=True)

    class Meta:
        verbose_name = "V2P provisioning"
        indexes = [models.Index(fields=["group_id", "service_id"], name="v2p_target")]

    def __str__(self) -> str:
        return str(self.target)

    @property
    def target(self) -> Target:
        return Target(group_id=self.group_id, service_id=self.service_id)

    @property
    def path(self) -> str:
        return f"{PROVISIONINGS}/{self.pk}"


class ScheduleFrame(Delivery):
    """A `schedule` frame for one device."""

    class Meta:
        proxy = True
