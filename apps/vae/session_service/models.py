from typing import Any

from django.db import models

from apps.core.devices.models import Delivery
from apps.core.sbi.models import Resource

SUBSCRIPTIONS = "/vae-session-Oriented-service/v1/subscriptions"


class ServiceSession(Resource):
    """An Individual Session Oriented Service Subscription. Its id is the session's."""

    established = models.BooleanField(default=False)
    agreed_qos = models.JSONField("QoS in force", null=True)
    cause = models.TextField("failureCause", blank=True, help_text="Why there is no session now.")
    refused_change = models.UUIDField(null=True)  # Its frame. That refusal does not end the session.
    away_since = models.DateTimeField(null=True)

    class Meta:
        verbose_name = "session"

    def __str__(self) -> str:
        return f"{self.ue_id}, service {self.data['serviceId']}"

    @property
    def ue_id(self) -> str:
        return self.data["ueId"]

    @property
    def path(self) -> str:
        return f"{SUBSCRIPTIONS}/{self.pk}"

    def representation(self) -> dict[str, Any]:
        return self.data | ({"failureCause": self.cause} if self.cause else {})


class SessionFrame(Delivery):
    """A `session` frame for one device."""

    class Meta:
        proxy = True
