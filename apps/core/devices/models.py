import uuid
from datetime import UTC, datetime
from typing import Any

import orjson
from django.apps import apps
from django.core.validators import MaxValueValidator, RegexValidator
from django.db import models
from django.db.models import F, Q
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.outbox.models import Priority, Remote
from apps.core.runtime import declarations
from apps.core.runtime.background.errands import Errand
from apps.core.sbi.models import BaseResource, Resource

FOR_EVER = datetime(9999, 1, 1, tzinfo=UTC)
VIA_GATEWAY = "gateway"  # The route of a device that is bound to one.
MSISDN, EXTERNAL_ID = r"\A[1-9][0-9]{4,14}\Z", r"\A[^@\s\0]+@[^@\s\0]+\Z"
CONTACT = ("msisdn", "external_id", "trigger_port")  # What the operator says of a device.


def gateways() -> Q:
    """The remote systems that a device can be bound to."""
    return Q(kind__in=[name for name, kind in declarations.keyed("remote_kinds").items() if kind.has_devices])


class Device(models.Model):
    """A vehicle or other UE, as it last described itself."""

    ue_id = models.TextField("ueId", unique=True)
    client = models.ForeignKey(Client, models.DO_NOTHING, db_constraint=False, null=True, related_name="+")
    service_ids = models.JSONField("services", default=list)
    geo_ids = models.JSONField("subscribed areas", default=list)
    accepts = models.JSONField(default=list, blank=True, help_text="The newer frame types that it knows.")
    max_segment_size = models.PositiveIntegerField(null=True, blank=True)
    lat = models.FloatField(null=True)
    lon = models.FloatField(null=True)
    speed = models.FloatField(null=True)
    heading = models.FloatField(null=True)
    position_at = models.DateTimeField(null=True)
    connection = models.TextField(blank=True, help_text="Tells its current connection from an older one.")
    link = models.TextField(blank=True, help_text="The link process that holds the connection.")
    seen_at = models.DateTimeField(null=True, help_text="When it last connected or left.")
    route = models.TextField(blank=True, help_text="How it is reached over HTTP. Empty: on the device link.")
    route_uri = models.TextField("reception URI", blank=True)
    gateway = models.ForeignKey(
        Remote,
        models.PROTECT,
        null=True,
        blank=True,
        related_name="+",
        limit_choices_to=gateways,
    )
    token_checksum = models.TextField(blank=True)  # Revoking the token that set the route ends the route.
    over_mqtt = models.BooleanField("over MQTT", default=False)
    msisdn = models.CharField(
        "MSISDN",
        max_length=15,
        blank=True,
        validators=[RegexValidator(MSISDN, "Enter 5 to 15 digits, starting with the country code.")],
        help_text="For SMS and device triggers.",
    )
    external_id = models.CharField(
        "externalId",
        max_length=255,
        blank=True,
        validators=[RegexValidator(EXTERNAL_ID, "Enter a name, @ and a domain.")],
        help_text="Its name at the NEF, if not the MSISDN.",
    )
    trigger_port = models.PositiveIntegerField(
        null=True,
        blank=True,
        validators=[MaxValueValidator(65535)],
        help_text="The application port that device triggers go to. Empty: it is not triggered.",
    )

    class Meta:
        indexes = [
            models.Index(fields=["token_checksum"], condition=~Q(route=""), name="device_routed"),
            models.Index(fields=["link"], name="device_link"),
        ]
        constraints = [
            models.UniqueConstraint(
                fields=["msisdn"],
                condition=~Q(msisdn=""),
                name="device_msisdn",
                violation_error_message="Another device has this MSISDN.",
            )
        ]

    def __str__(self) -> str:
        return self.ue_id


class Owner(models.Model):
    """The client that an identity belongs to. The device need not have registered."""

    ue_id = models.TextField("ueId", unique=True)
    client = models.ForeignKey(Client, models.DO_NOTHING, db_constraint=False, null=True, related_name="+")
    earlier_client = models.ForeignKey(
        Client,
        models.DO_NOTHING,
        db_constraint=False,
        db_index=False,
        null=True,
        related_name="+",
        help_text="It used the identity before identities had owners, and may take it back once.",
    )

    class Meta:
        verbose_name = "identity"
        verbose_name_plural = "identities"

    def __str__(self) -> str:
        return self.ue_id


class Group(models.Model):
    group_id = models.TextField("groupId", unique=True)
    client = models.ForeignKey(
        Client,
        models.PROTECT,
        null=True,
        blank=True,
        related_name="+",
        help_text="The only client that may address it. Empty means any.",
    )
    resource = models.OneToOneField(
        Resource, models.PROTECT, null=True, editable=False, related_name="+", verbose_name="configuration"
    )  # A dynamic group's. The operator's static groups have none.
    layer2_id = models.PositiveIntegerField(null=True, unique=True, editable=False)
    created_at = models.DateTimeField(default=timezone.now, editable=False)

    def __str__(self) -> str:
        return self.group_id


class Member(models.Model):
    group = models.ForeignKey(Group, models.CASCADE, related_name="members", db_index=False)
    ue_id = models.TextField("ueId", db_index=True)  # It need not have connected yet.

    class Meta:
        constraints = [models.UniqueConstraint(fields=["group", "ue_id"], name="member_once")]

    def __str__(self) -> str:
        return self.ue_id


class Follower(models.Model):
    """A device that gets what is sent to a topic from `since` on."""

    address = models.TextField()
    ue_id = models.TextField("ueId", db_index=True)
    since = models.DateTimeField(default=timezone.now)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["address", "ue_id"], name="follower_once")]

    def __str__(self) -> str:
        return self.ue_id


# By address: a group's owner, if it has one, and for a topic the time from which the device follows it.
Memberships = dict[str, int | datetime | None]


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


class Delivery(BaseResource):
    """A frame held for one device, a group or an area. One row, whatever the number of recipients.

    Each API uses it through a proxy model, so that accepting a message is a single insert.
    """

    ids_never_repeat = True
    outlives_hold = False  # Its client can read it, so that without an expiry it must be kept.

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

    class Meta:
        verbose_name_plural = "deliveries"
        indexes = [
            models.Index(fields=["deadline"], condition=Q(deadline__isnull=False), name="delivery_deadline"),
            models.Index(fields=["address", "priority", "id"], condition=Q(held=True), name="delivery_inbox"),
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


class State(Errand):
    """A configuration that a resource keeps on devices. See `states`."""

    resource = models.ForeignKey(Resource, models.CASCADE, related_name="states", db_index=False)
    kind = models.TextField(help_text="That of its deliveries.")
    frame = models.JSONField(default=dict)
    version = models.PositiveIntegerField(default=0)
    active = models.BooleanField(default=True)
    published_at = models.DateTimeField(default=timezone.now)
    ue_ids = models.JSONField("ueIds", default=list)
    group_id = models.TextField("groupId", blank=True, db_index=True)
    service_id = models.TextField("serviceId", blank=True)
    in_area = models.BooleanField(default=False, help_text="Only for those in its resource's watched area.")

    class Meta:
        verbose_name = "device state"
        constraints = [models.UniqueConstraint(fields=["resource", "kind"], name="state_once")]
        indexes = [
            models.Index(
                fields=["service_id"], condition=Q(active=True) & ~Q(service_id=""), name="state_service"
            )
        ]

    def __str__(self) -> str:
        return f"{self.frame.get('type')}, version {self.version}"


class Holder(models.Model):
    """A device that was sent a state, and so is owed its withdrawal."""

    state = models.ForeignKey(State, models.CASCADE, related_name="holders", db_index=False)
    ue_id = models.TextField("ueId", db_index=True)
    version = models.PositiveIntegerField()
    missed = models.BooleanField(
        default=False, help_text="It does not accept the frame, or cannot be sent it."
    )

    class Meta:
        verbose_name = "state holder"
        constraints = [models.UniqueConstraint(fields=["state", "ue_id"], name="holder_once")]

    def __str__(self) -> str:
        return self.ue_id


class AreaWatch(models.Model):
    """The area whose entries and exits a resource hears of. See `area_events`."""

    resource = models.OneToOneField(Resource, models.CASCADE, related_name="+")
    inner = models.TextField(db_index=True)  # Two unlisted areas: the shape, and the shape with its slack.
    outer = models.TextField()
    stale_after = models.FloatField(help_text="Seconds from the end of a connection to its device's exit.")

    class Meta:
        verbose_name = "watched area"

    def __str__(self) -> str:
        return self.inner


class Stay(models.Model):
    """A device that has entered a watched area, and has not left it."""

    watch = models.ForeignKey(AreaWatch, models.CASCADE, related_name="stays", db_index=False)
    ue_id = models.TextField("ueId", db_index=True)
    since = models.DateTimeField()
    connection = models.TextField()  # The one that last placed it there.
    stale_at = models.DateTimeField(null=True, help_text="Set once that connection has ended.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["watch", "ue_id"], name="stay_once")]

    def __str__(self) -> str:
        return self.ue_id
