from django.db import models

from apps.core.devices.models import Delivery
from apps.core.sbi.models import Resource

CONFIGURATIONS = "/vae-dynamic-group/v1/group-configurations"


class GroupConfiguration(Resource):
    """An Individual Group Configuration. Its members are those of the core's group."""

    group_id = models.TextField("groupId", db_index=True)
    leader_id = models.TextField("leaderId")
    layer2_id = models.TextField("layer-2 group id")

    def __str__(self) -> str:
        return self.group_id

    @property
    def path(self) -> str:
        return f"{CONFIGURATIONS}/{self.pk}"


class GroupAnnouncement(Delivery):
    """A `group` frame for one vehicle."""

    class Meta:
        proxy = True

    @property
    def path(self) -> str:
        return f"{CONFIGURATIONS}/{self.resource_id}"
