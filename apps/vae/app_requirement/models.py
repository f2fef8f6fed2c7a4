import uuid

from django.db import models
from django.utils import timezone

from apps.core.outbox.models import Remote
from apps.core.runtime.background.errands import Errand
from apps.core.sbi.models import Resource

REQUIREMENTS = "/vae-app-req/v1/application-requirements"
NRM_CALLBACKS = "/callbacks/nrm"


class ReservationResult(models.TextChoices):
    SUCCESSFUL = "SUCCESSFUL"
    FAILURE = "FAILURE"


class ApplicationRequirement(Resource, Errand):
    """An Individual Application Requirement. FAILURE is final, and means that nothing is kept for it."""

    ue_id = models.TextField("ueId", blank=True)
    group_id = models.TextField("groupId", blank=True, db_index=True)
    service_id = models.TextField("serviceId")
    level = models.TextField("service level")
    result = models.TextField(choices=ReservationResult, blank=True)
    reason = models.TextField(blank=True, help_text="Why it failed, or what it is waiting for.")
    trouble_since = models.DateTimeField(null=True)
    owner = models.ForeignKey(
        Resource,
        models.DO_NOTHING,
        db_constraint=False,
        null=True,
        related_name="+",
        verbose_name="held for",
        help_text="The resource of another API that needs the level. Its client is not told of this one.",
    )

    def __str__(self) -> str:
        return f"{self.level} for {self.ue_id or self.group_id}, service {self.service_id or 'any'}"

    @property
    def path(self) -> str:
        return f"{REQUIREMENTS}/{self.pk}"


class Reservation(models.Model):
    """One request for a unicast subscription at the NRM server, written before it is sent."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)  # Also the secret in its callback URI.
    requirement = models.ForeignKey(ApplicationRequirement, models.CASCADE, related_name="reservations")
    nrm = models.ForeignKey(Remote, models.PROTECT, related_name="+", verbose_name="NRM server")
    ue_id = models.TextField("ueId")
    location = models.TextField("subscription", blank=True, help_text="Empty while the answer is unknown.")
    created_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return self.ue_id
