from django.db import models

from apps.core.outbox.models import Remote
from apps.core.runtime.background.errands import Errand, new_secret

CALLBACKS = "/callbacks/nef"
PENDING = ("TRIGGERED", "REPLACED")  # DeliveryResult (TS 29.122 clause 5.7.2.2.3) before the final one.
MISSED = ("FAILURE", "EXPIRED", "TERMINATE", "UNKNOWN")


class Wakeup(Errand):
    """What we hold at the NEF for one device, however many messages wait for it."""

    ue_id = models.TextField("ueId", unique=True)
    nef = models.ForeignKey(Remote, models.CASCADE, related_name="+", verbose_name="NEF")
    secret = models.TextField(default=new_secret, unique=True)  # In its callback URIs.
    started_at = models.DateTimeField(null=True, help_text="Of this attempt. Empty while nothing waits.")
    watched = models.BooleanField(default=False, help_text="Its reachability was asked for in this attempt.")
    subscription = models.TextField(blank=True)
    transaction = models.TextField(blank=True)
    triggered_at = models.DateTimeField(null=True)
    result = models.TextField("trigger result", blank=True)
    reachable_at = models.DateTimeField(null=True)
    failures = models.PositiveIntegerField(default=0)
    problem = models.TextField(blank=True)

    class Meta:
        verbose_name = "device trigger"

    def __str__(self) -> str:
        return self.ue_id
