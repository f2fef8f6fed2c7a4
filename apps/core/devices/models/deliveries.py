"""What is held for devices, and their answers."""

import uuid
from datetime import UTC, datetime
from enum import StrEnum, auto
from typing import Any

import orjson
from django.apps import apps
from django.db import models
from django.db.models import F, Q
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.outbox.models import Priority
from apps.core.sbi.models import BaseResource, Resource

FOR_EVER = datetime(9999, 1, 1, tzinfo=UTC)


class Precedence(models.Model):
    """The priority that a resource gives one device's or group's messages of one service."""

    resource = models.ForeignKey(Resource, models.CASCADE, related_name="+")
    address = models.TextField()
    service_id = models.TextField("serviceId")
    priority = models.PositiveSmallIntegerField(choices=Priority)
    client = models.ForeignKey(
        Client,
        models.DO_NOTHING,
        db_constraint=False,
        db_index=False,
        null=True,
        related_name="+",
        help_text="The only client whose messages it applies to. Empty means all.",
    )
    until = models.DateTimeField()

    class Meta:
        indexes = [models.Index(fields=["address", "service_id"], name="precedence_address")]

    def __str__(self) -> str:
        return f"{self.address}, service {self.service_id}"


class Result(models.TextChoices):
    SUCCESS = "SUCCESS"
    FAIL = "FAIL"


class Cause(StrEnum):
    """Why a delivery has not arrived. It is for operators only, since it tells of other clients' devices."""

    # Of the delivery as a whole.
    DISABLED = auto()
    NO_GROUP = auto()
    NO_MEMBERS = auto()
    UNKNOWN_AREA = auto()
    EMPTY_AREA = auto()
    # Of one device.
    NEVER_SEEN = auto()
    OFFLINE = auto()
    NOT_MEMBER = auto()
    SENDER = auto()
    OTHER_SERVICE = auto()
    NO_POSITION = auto()
    OUTSIDE = auto()
    CONNECTED_LATER = auto()
    FOREIGN_GROUP = auto()
    FOLLOWED_LATER = auto()
    SILENT = auto()


class Delivery(BaseResource):
    """A frame held for one device, a group or an area. One row, whatever the number of recipients.

    Each API uses it through a proxy model, so that accepting a message is a single insert.
    """

    ids_never_repeat = True
    outlives_hold = False  # Its client can read it, so that without an expiry it must be kept.
    may_reach_nobody = False  # Its FAIL then says only that nobody was there to take it, and is not counted.

    uid = models.UUIDField("id", default=uuid.uuid4, unique=True)
    kind = models.TextField()
    resource = models.ForeignKey(
        Resource, models.DO_NOTHING, db_constraint=False, null=True, related_name="+"
    )
    address = models.TextField(db_index=True)
    sender = models.TextField(blank=True, help_text="This device gets no copy.")
    transient = models.BooleanField(
        default=False, help_text="Only for devices that were connected when it came."
    )
    deadline = models.DateTimeField(null=True, help_text="It is late if it leaves after this.")
    left_at = models.DateTimeField(null=True)  # Kept only with a deadline.
    geo_id = models.TextField("geoId", blank=True, help_text="Only devices in this area get it.")
    service_id = models.TextField("serviceId", blank=True, help_text="Only devices registered for it get it.")
    priority = models.PositiveSmallIntegerField(choices=Priority, default=Priority.NORMAL)
    frame = models.TextField()  # JSON, without its id.
    final = models.BooleanField(default=False, help_text="A last word, sent although its resource has ended.")
    held = models.BooleanField(default=True)
    hold_until = models.DateTimeField()
    result = models.TextField(choices=Result, blank=True)
    reason = models.TextField(blank=True)
    settled_at = models.DateTimeField(null=True)
    cause = models.TextField(null=True)  # The `Cause` at the end of its hold. Senders are told `reason`.
    # The group whose end stopped it: the id of its configuration, or that of a static group's row.
    ended_with = models.TextField(null=True)

    class Meta:
        verbose_name_plural = "deliveries"
        indexes = [
            models.Index(fields=["deadline"], condition=Q(deadline__isnull=False), name="delivery_deadline"),
            models.Index(fields=["address", "priority", "id"], condition=Q(held=True), name="delivery_inbox"),
            models.Index(
                fields=["id"], condition=Q(held=True) & ~Q(address__startswith="ue:"), name="delivery_to_many"
            ),
            models.Index(fields=["settled_at"], condition=Q(result=Result.FAIL), name="delivery_failed"),
            models.Index(fields=["hold_until"], condition=Q(held=True), name="delivery_hold"),
            models.Index(fields=["client", "held"], condition=Q(held=True), name="delivery_of_client"),
            models.Index(fields=["ended_at"], condition=Q(ended_at__isnull=False), name="delivery_ended"),
            models.Index(
                fields=["expires_at"], condition=Q(expires_at__isnull=False), name="delivery_expiry"
            ),
            models.Index(
                fields=["kind", "settled_at"], condition=Q(held=False, expires_at=None), name="delivery_spent"
            ),
        ]

    def __str__(self) -> str:
        return str(self.uid)

    @property
    def path(self) -> str:
        """That of its resource, unless its API gives it a URI of its own."""
        return self.resource.specific().path if self.resource else ""

    @property
    def public_id(self) -> uuid.UUID:
        return self.uid

    @property
    def content(self) -> dict[str, Any]:
        return orjson.loads(self.frame)

    def specific(self) -> "Delivery":
        return (
            self if self._meta.label_lower == self.kind else apps.get_model(self.kind).objects.get(pk=self.pk)
        )


def late() -> Q:
    return Q(deadline__lt=timezone.now()) & (Q(left_at=None) | Q(left_at__gt=F("deadline")))


class Receipt(models.Model):
    """A device's answer to a delivery. It is never sent that delivery again."""

    delivery = models.ForeignKey(Delivery, models.DO_NOTHING, db_constraint=False, db_index=False)
    ue_id = models.TextField("ueId", db_index=True)
    refusal = models.TextField(blank=True, help_text="Empty if it acknowledged.")
    took = models.FloatField(null=True, help_text="Seconds from the frame to its answer, on the device link.")
    at = models.DateTimeField(default=timezone.now, db_index=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["delivery", "ue_id"], name="receipt_once")]

    def __str__(self) -> str:
        return f"{self.ue_id}: {self.refusal or 'acknowledged'}"


class Unanswered(models.Model):
    """A frame that left, and had no answer when it was repeated or its connection ended. For tracing."""

    delivery = models.ForeignKey(Delivery, models.DO_NOTHING, db_constraint=False, db_index=False)
    ue_id = models.TextField("ueId", db_index=True)
    sent_at = models.DateTimeField(db_index=True)

    class Meta:
        verbose_name = "unanswered frame"
        constraints = [models.UniqueConstraint(fields=["delivery", "ue_id"], name="unanswered_once")]

    def __str__(self) -> str:
        return self.ue_id


class Miss(models.Model):
    """A group's member or a topic's follower that had not answered when the hold ended. For tracing."""

    delivery = models.ForeignKey(Delivery, models.DO_NOTHING, db_constraint=False)
    ue_id = models.TextField("ueId", db_index=True)
    cause = models.TextField()
    at = models.DateTimeField(default=timezone.now, db_index=True)

    class Meta:
        verbose_name = "missed member"

    def __str__(self) -> str:
        return f"{self.ue_id}: {self.cause}"
