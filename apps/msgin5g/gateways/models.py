from typing import Any

from django.conf import settings
from django.db import models
from django.db.models import Q
from django.utils import timezone

from apps.core.devices.models import Delivery
from apps.msgin5g.delivery.serializers import SUCCESS
from apps.msgin5g.gateways.sms.models import SmsFragment, SmsPart  # noqa: F401
from apps.msgin5g.registration.remotes import BG, L3G, LABELS, N3G

KINDS = (L3G, N3G, BG)
WAKEUP = "gateways"


def missing_setting(gateway: str) -> str:
    """What its bearer still needs."""
    name = {L3G: "VAE_SMPP_URL", N3G: "VAE_N3G_MQTT_URL"}.get(gateway)
    return name if name and not getattr(settings, name) else ""


def root(kind: str) -> str:
    return f"/msgg-{kind}delivery/v1"


class Stage(models.TextChoices):
    WAITING = "waiting"  # For the bearer, or on its way to the server.
    SENT = "sent"  # The bearer has it, and a confirmation is awaited.
    DONE = "done"
    FAILED = "failed"


OPEN = Q(stage__in=[Stage.WAITING.value, Stage.SENT.value])
UNHEARD = Q(stage=Stage.SENT.value, repeat_at__isnull=False)


class BroadcastDelivery(Delivery):
    class Meta:
        proxy = True
        verbose_name = "area broadcast"

    @property
    def path(self) -> str:
        return root(BG)

    def representation(self) -> dict[str, Any]:
        return self.content


class Parcel(models.Model):
    """A message or a report in a gateway's hands."""

    ids_never_repeat = True

    key = models.TextField(unique=True)  # A repeated request has the same.
    gateway = models.TextField(choices=LABELS)
    upward = models.BooleanField("from the device", default=False)
    ue_id = models.TextField("ueId", blank=True, db_index=True)
    msg_id = models.TextField("msgId", db_index=True)
    document = models.JSONField()
    stage = models.TextField(choices=Stage, default=Stage.WAITING.value)
    problem = models.TextField(blank=True)
    created_at = models.DateTimeField(default=timezone.now)
    retry_at = models.DateTimeField(default=timezone.now)
    expires_at = models.DateTimeField(db_index=True)
    # Set once it has left with no sign that its device was there. See `repeats`.
    repeat_at = models.DateTimeField(null=True, blank=True)
    early_repeats = models.PositiveSmallIntegerField(default=0, db_default=0)
    delivery = models.ForeignKey(
        BroadcastDelivery, models.DO_NOTHING, db_constraint=False, null=True, related_name="+"
    )

    class Meta:
        verbose_name = "gateway message"
        indexes = [
            models.Index(
                fields=["gateway", "id"], condition=Q(stage="waiting", upward=False), name="parcel_queue"
            ),
            models.Index(fields=["expires_at"], condition=OPEN, name="parcel_open"),
            models.Index(fields=["repeat_at"], condition=UNHEARD, name="parcel_unheard"),
        ]

    def __str__(self) -> str:
        return self.msg_id

    @property
    def is_report(self) -> bool:
        return "delivSt" in self.document

    @property
    def outcome(self) -> str:
        """Gives the stage, where "done" is kept for a message whose one device has confirmed it."""
        is_confirmed = self.wants_report and not self.upward and self.gateway != BG
        if self.stage != Stage.DONE or is_confirmed:
            return self.stage
        is_dropped = self.gateway == L3G and not self.upward and self.document.get("delivSt") == SUCCESS
        return "not sent by SMS" if is_dropped else "handed on"

    @property
    def reported(self) -> str:
        """What a report says. Empty for a message."""
        return ": ".join(filter(None, map(self.document.get, ("delivSt", "failureCause"))))

    @property
    def wants_report(self) -> bool:
        return self.document.get("delivStReqInd", False)
