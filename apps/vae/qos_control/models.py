from django.db import models

from apps.core.devices.models import Delivery
from apps.core.devices.services.targets import Target
from apps.core.sbi.models import Resource

SUBSCRIPTIONS = "/vae-sqci/v1/subscriptions"
WATCHED = "watched links"  # A topic of the change feed: there are new ones to measure.
LEVELS = (
    "0_NO_AUTOMATION",
    "1_DRIVER_ASSISTANCE",
    "2_PARTIAL_AUTOMATION",
    "3_CONDITIONAL_AUTOMATION",
    "4_HIGH_AUTOMATION",
    "5_FULL_AUTOMATION",
)
TOP = len(LEVELS) - 1


class QosSubscription(Resource):
    """An Individual Service Adaptation And QoS Control Subscription."""

    class Meta:
        verbose_name = "QoS subscription"

    def __str__(self) -> str:
        return str(self.target)

    @property
    def target(self) -> Target:
        named = self.data["subscTarget"]
        ue_ids = [named["ueId"]] if "ueId" in named else []
        return Target(ue_ids, named.get("groupId", ""), named.get("serviceId", ""))

    @property
    def path(self) -> str:
        return f"{SUBSCRIPTIONS}/{self.pk}"


class WatchedLink(models.Model):
    """A target, from when it was first seen connected. Its numbers are levels of automation."""

    subscription = models.ForeignKey(QosSubscription, models.CASCADE, related_name="links", db_index=False)
    ue_id = models.TextField("ueId", db_index=True)
    measured = models.PositiveSmallIntegerField(default=TOP, help_text="By its round trip, while connected.")
    reported = models.PositiveSmallIntegerField(default=TOP, help_text="What the client was last told.")
    earlier = models.PositiveSmallIntegerField(default=TOP)  # What it was told before that.
    differs_since = models.DateTimeField(null=True)
    is_lower = models.BooleanField(default=False)  # The way in which it differs from `reported`.
    accepted = models.PositiveSmallIntegerField(null=True, help_text="By the client. Empty: not adapted.")
    undone_at = models.PositiveSmallIntegerField(null=True, help_text="Recovery to this level undoes that.")
    service_id = models.TextField("serviceId", blank=True)  # That of the adaptation.
    sent = models.PositiveSmallIntegerField(null=True)  # The level in the vehicle's frame.
    raised = models.BooleanField("at level HIGH", default=False)  # And the client has been told so.

    class Meta:
        constraints = [models.UniqueConstraint(fields=["subscription", "ue_id"], name="watched_link_once")]

    def __str__(self) -> str:
        return self.ue_id


class AdaptationFrame(Delivery):
    """An `adaptation` frame for one device."""

    class Meta:
        proxy = True
