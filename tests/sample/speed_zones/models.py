from django.db import models

from apps.core.devices.models import Delivery
from apps.core.sbi.models import Resource


class Zone(Resource):
    limit = models.PositiveIntegerField("km/h")

    def __str__(self):
        return f"{self.limit} km/h"

    @property
    def path(self):
        return f"/speed-zones/v1/zones/{self.pk}"


class SpeedLimit(Delivery):
    """A `speedLimit` frame for one vehicle."""

    class Meta:
        proxy = True

    @property
    def path(self):
        return f"/speed-zones/v1/zones/{self.resource_id}"
