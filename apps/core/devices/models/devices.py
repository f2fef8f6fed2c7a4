"""Who the devices are, and what they belong to."""

from datetime import datetime

from django.core.validators import MaxValueValidator, RegexValidator
from django.db import models
from django.db.models import Q
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.outbox.models import Remote
from apps.core.runtime import declarations
from apps.core.sbi.models import Resource

VIA_GATEWAY = "gateway"  # The route of a device that is bound to one.
MSISDN, EXTERNAL_ID = r"\A[1-9][0-9]{4,14}\Z", r"\A[^@\s\0]+@[^@\s\0]+\Z"
CONTACT = ("msisdn", "external_id", "trigger_port")  # What the operator says of a device.


def gateways() -> Q:
    """The remote systems that a device can be bound to."""
    return Q(kind__in=[name for name, kind in declarations.keyed("remote_kinds").items() if kind.has_devices])


class UeType(models.TextChoices):
    V2X = "V2X", "V2X"
    PEDESTRIAN = "PEDESTRIAN", "PEDESTRIAN"


class Device(models.Model):
    """A vehicle or other UE, as it last described itself."""

    ue_id = models.TextField("ueId", unique=True)
    client = models.ForeignKey(Client, models.DO_NOTHING, db_constraint=False, null=True, related_name="+")
    service_ids = models.JSONField("services", default=list)
    geo_ids = models.JSONField("subscribed areas", default=list)
    accepts = models.JSONField(default=list, blank=True, help_text="The newer frame types that it knows.")
    ue_type = models.TextField("ueType", choices=UeType, default=UeType.V2X.value)
    max_segment_size = models.PositiveIntegerField(null=True, blank=True)
    lat = models.FloatField(null=True)
    lon = models.FloatField(null=True)
    speed = models.FloatField(null=True)
    heading = models.FloatField(null=True)
    accuracy = models.FloatField(null=True, help_text="Of its position, in metres.")
    position_at = models.DateTimeField(null=True)
    position_connection = models.TextField(blank=True, help_text="It keeps the position fresh while open.")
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
    assigned = models.BooleanField(
        default=False,
        db_default=False,
        help_text="An operator chose its client, so no other takes it, whatever their identities.",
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
