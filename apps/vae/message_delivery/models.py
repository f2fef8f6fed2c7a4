import base64
from typing import Any

from django.db import models
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.devices.models import Delivery
from apps.core.outbox.models import Receiver, webhook_id
from apps.core.runtime.background.errands import Errand
from apps.core.sbi.models import Resource

SUBSCRIPTIONS = "/vae-message-delivery/v1/subscriptions"
# How an uplink's body begins. It takes the API root, the subscription's id, ueId, serviceId and payload.
UPLINK_START = '{"resourceUri":"%s' + SUBSCRIPTIONS + '/%s","ueId":"%s","serviceId":"%s","payload":"%s"'
USUAL_RESULT = "HTTP 204 No Content"


class Subscription(Resource):
    """An Individual Message Delivery Subscription. The columns repeat what is searched for in `data`."""

    not_found_cause = "SUBSCRIPTION_NOT_FOUND"

    app_ser_id = models.TextField("appSerId")
    service_id = models.TextField("serviceId")
    geo_id = models.TextField("geoId", blank=True)
    geo_key = models.TextField(blank=True)

    class Meta:
        indexes = [models.Index(fields=["service_id", "geo_key"], name="subscription_route")]

    def __str__(self) -> str:
        return f"{self.app_ser_id}, service {self.service_id}" + (f" in {self.geo_id}" if self.geo_id else "")

    @property
    def path(self) -> str:
        return f"{SUBSCRIPTIONS}/{self.pk}"


class DownlinkMessageDelivery(Delivery):
    """An Individual Downlink Message Delivery. Its payload is stored once, in the frame."""

    outlives_hold = True

    class Meta:
        proxy = True
        verbose_name = "downlink delivery"
        verbose_name_plural = "downlink deliveries"

    @property
    def path(self) -> str:
        return f"{SUBSCRIPTIONS}/{self.resource_id}/message-deliveries/{self.uid}"

    def representation(self) -> dict[str, Any]:
        return self.data | {"payload": self.content["payload"]}


class UndeliveredUplink(Delivery):
    """An `undelivered` frame, which tells a vehicle that a subscriber did not get its uplink."""

    class Meta:
        proxy = True

    @property
    def path(self) -> str:
        return "/link/v1"

    def representation(self) -> dict[str, Any]:
        return self.content


class Withdrawal(Delivery):
    """A `withdraw` frame, which tells one vehicle that a downlink has ended early."""

    class Meta:
        proxy = True

    @property
    def path(self) -> str:
        return "/link/v1"

    def representation(self) -> dict[str, Any]:
        return self.content


class PendingWithdrawal(Errand):
    """A delivery, or all of a subscription's, that has ended early. Its vehicles are owed `withdraw`."""

    delivery = models.ForeignKey(
        Delivery, models.DO_NOTHING, db_constraint=False, db_index=False, null=True, related_name="+"
    )
    resource = models.ForeignKey(
        Resource, models.DO_NOTHING, db_constraint=False, db_index=False, null=True, related_name="+"
    )
    counts = models.JSONField(default=list, help_text="Answered and unanswered frames, at the last look.")
    created_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return f"d-{self.delivery_id}" if self.delivery_id else str(self.resource_id)


class RelayedMessage(Delivery):
    """A vehicle's uplink, as a downlink to the vehicles around."""

    may_reach_nobody = True

    class Meta:
        proxy = True

    @property
    def path(self) -> str:
        return "/link/v1"

    def representation(self) -> dict[str, Any]:
        return self.content


class SentDenm(models.Model):
    """One version of an event, by which its repeats are known, and its termination finds its delivery."""

    action = models.TextField(db_index=True, help_text="The station, the sequence number and the service.")
    delivery_id = models.BigIntegerField()
    client_id = models.IntegerField(null=True, help_text="Empty if a vehicle sent it.")
    sender = models.TextField(
        blank=True, db_index=True, help_text="The vehicle whose limit it counts against."
    )
    reference_time = models.FloatField()
    terminates = models.BooleanField()
    expires_at = models.DateTimeField(db_index=True)

    class Meta:
        verbose_name = "sent DENM"

    def __str__(self) -> str:
        return self.action


class DeliveredUplink(models.Model):
    """A sent notification of an uplink, in less space. It has the id that it had in the outbox."""

    # The widest columns come first, so that PostgreSQL pads none.
    id = models.BigAutoField(primary_key=True)  # SQLite needs no index for a key of this type.
    ended_at = models.DateTimeField("delivered at")
    took = models.BigIntegerField()  # Microseconds, from when it was stored.
    client = models.ForeignKey(
        Client, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    # Never empty. The option makes joins keep a row whose receiver is gone.
    receiver = models.ForeignKey(
        Receiver, models.DO_NOTHING, db_constraint=False, db_index=False, null=True, related_name="+"
    )
    resource = models.ForeignKey(
        Resource, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    attempts = models.PositiveIntegerField()
    priority = models.PositiveSmallIntegerField()
    nonce = models.TextField()
    subject = models.TextField("ueId")
    service_id = models.TextField("serviceId")  # As it is written in JSON.
    api_root = models.TextField()  # The setting may change, and the body must not.
    rest = models.TextField()  # Of the body, after the payload.
    unusual_result = models.TextField(blank=True)
    payload = models.BinaryField()

    class Meta:
        default_permissions = ()  # Those for notifications apply.
        indexes = [
            models.Index(fields=["subject"], name="delivered_uplink_from"),
            models.Index(fields=["resource"], name="delivered_uplink_for"),
            models.Index(fields=["ended_at"], name="delivered_uplink_ended"),
        ]

    def __str__(self) -> str:
        return webhook_id(self.pk, self.nonce)

    @property
    def body(self) -> str:
        payload = base64.b64encode(self.payload).decode()
        start = UPLINK_START % (self.api_root, self.resource_id, self.subject, self.service_id, payload)
        return start + self.rest


class UplinkId(models.Model):
    """A msgId that a vehicle has used, for the lifetime of its uplink."""

    key = models.TextField(primary_key=True)  # A digest of ueId and msgId.
    ue_id = models.TextField("ueId")
    msg_id = models.TextField("msgId")
    content = models.TextField()  # A digest, which tells a repeat from another message.
    batch = models.BigIntegerField()  # Tells the transaction that stored it from one that came second.
    created_at = models.DateTimeField()
    expires_at = models.DateTimeField(db_index=True)

    def __str__(self) -> str:
        return self.msg_id


class LostUplink(models.Model):
    """The msgId of a notification that was not delivered, which the outbox drops. For tracing."""

    notification_id = models.BigIntegerField(db_index=True)
    ue_id = models.TextField("ueId")
    msg_id = models.TextField("msgId", db_index=True)
    at = models.DateTimeField(default=timezone.now, db_index=True)

    def __str__(self) -> str:
        return self.msg_id
