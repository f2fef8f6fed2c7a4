from typing import Any

from django.db import models
from django.db.models import Q

from apps.core.clients.models import Client
from apps.core.devices.models import Delivery
from apps.msgin5g.delivery.answers import Answered
from apps.msgin5g.registration.party import GROUP, TOPIC

ROOT = "/msgs-msgdelivery/v1"
AS_MESSAGE, UE_MESSAGE, REPORT = (f"{ROOT}/deliver-{name}" for name in ("as-message", "ue-message", "report"))


class MessageDelivery(Delivery):
    """A `message` or `report` frame. A message is held whole, and split for each device as it leaves."""

    class Meta:
        proxy = True
        verbose_name = "held message"

    @property
    def path(self) -> str:
        return ROOT

    def representation(self) -> dict[str, Any]:
        return self.content


class Message(Answered):
    """A whole message, or a delivery status report."""

    client = models.ForeignKey(
        Client, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    report = models.TextField("delivSt", blank=True, help_text="Empty for a message.")
    report_cause = models.TextField(
        blank=True, default="", db_default="", help_text="A report's own failureCause."
    )
    missed = models.IntegerField(
        default=0, db_default=0, help_text="A group's or topic's, when the hold ended."
    )
    first_missed = models.TextField(
        blank=True, default="", db_default=""
    )  # JSON: [addrType, addr, cause] for a few.
    wants_report = models.BooleanField(default=False)
    report_uri = models.TextField("notiUrl", blank=True, help_text="Empty: reports go to the targetUri.")
    from_peer = models.BooleanField(default=False)
    delivery = models.ForeignKey(
        MessageDelivery, models.DO_NOTHING, db_constraint=False, null=True, related_name="+"
    )
    to_relay = models.BooleanField(
        default=False
    )  # To the peers and application servers among its recipients.

    class Meta:
        indexes = [
            models.Index(fields=["id"], condition=Q(to_relay=True), name="message_to_relay"),
            models.Index(fields=["destination"], condition=Q(delivery=None), name="message_refused"),
        ]

    @property
    def is_to_many(self) -> bool:
        return self.destination_type in (GROUP, TOPIC)


class SegmentSet(Answered):
    """A message that is arriving in segments. It has a status only if it has failed."""

    client = models.ForeignKey(
        Client, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    gateway = models.TextField(blank=True, help_text="Which of our gateways joins it. Empty: the server.")
    seg_id = models.TextField("segId")
    is_open = models.BooleanField("open", default=True)
    total = models.PositiveIntegerField(null=True)
    count = models.PositiveIntegerField(default=0)
    highest = models.PositiveIntegerField(default=0)
    size = models.PositiveIntegerField(default=0)

    class Meta:
        indexes = [models.Index(fields=["client", "origin"], condition=Q(is_open=True), name="open_sets")]


class Segment(models.Model):
    segment_set = models.ForeignKey(SegmentSet, models.CASCADE, related_name="segments", db_index=False)
    number = models.PositiveIntegerField("segNumb")
    document = models.TextField(blank=True)  # JSON, until its set is closed.
    fingerprint = models.TextField(blank=True, editable=False)
    status = models.TextField(blank=True)
    cause = models.TextField("failureCause", blank=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["segment_set", "number"], name="segment_once")]

    def __str__(self) -> str:
        return f"segment {self.number}"
