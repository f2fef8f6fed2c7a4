from django.db import models

from apps.core.devices.models import Delivery
from apps.core.sbi.models import Resource

SUBSCRIPTIONS = "/vae-hdmap-dynamic-info/v1/subscriptions"


class HdMapSubscription(Resource):
    near_ue_ids = models.JSONField("in range", default=list, help_text="Without the host.")
    digest = models.TextField(blank=True)  # Of the last list. Empty while the host has no position.

    class Meta:
        verbose_name = "HD map subscription"

    def __str__(self) -> str:
        return f"{self.data['range']} m around {self.host}"

    @property
    def host(self) -> str:
        return self.data["ueId"]

    @property
    def path(self) -> str:
        return f"{SUBSCRIPTIONS}/{self.pk}"


class ReportingFrame(Delivery):
    """A `reporting` frame for one device."""

    may_reach_nobody = True  # It goes to whoever passes by.

    class Meta:
        proxy = True
