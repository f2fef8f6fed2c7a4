from django.db import models

from apps.core.devices.models import Delivery
from apps.core.runtime.background.errands import Errand
from apps.core.sbi.models import Resource

SUBSCRIPTIONS = "/vae-vzm/v1/subscriptions"


class VruZone(Resource, Errand):
    """An Individual VRU Zone Management Subscription. A worker starts one that has a later startTime."""

    zone_id = models.TextField("vruZoneId")
    starts_at = models.DateTimeField(null=True, help_text="Empty once it has started.")

    class Meta:
        verbose_name = "VRU zone"

    def __str__(self) -> str:
        return self.zone_id

    @property
    def path(self) -> str:
        return f"{SUBSCRIPTIONS}/{self.pk}"


class ZoneFrame(Delivery):
    """A `zone` frame for one device."""

    may_reach_nobody = True  # It goes to whoever passes by.

    class Meta:
        proxy = True


class ZoneAnnouncement(Delivery):
    """The same for a V1-AE vehicle, which gets it by name."""

    class Meta:
        proxy = True
