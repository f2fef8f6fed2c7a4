import uuid
from datetime import datetime
from typing import Any, ClassVar

from django.apps import apps
from django.conf import settings
from django.db import models
from django.db.models import Q
from django.utils import timezone

from apps.core.clients.models import Client


class EndReason(models.TextChoices):
    DELETED = "deleted"
    REVOKED = "revoked"
    EXPIRED = "expired"


def live(prefix: str = "", now: datetime | None = None) -> Q:
    """Selects resources that exist for their client now, whether or not a sweep has run."""
    unexpired = Q((f"{prefix}expires_at", None)) | Q((f"{prefix}expires_at__gt", now or timezone.now()))
    return Q((f"{prefix}ended_at", None)) & unexpired


class BaseResource(models.Model):
    """What a client created through an API. Once ended, it is kept for operators until retention ends."""

    not_found_cause: ClassVar[str] = "RESOURCE_NOT_FOUND"

    # Clients are disabled and never deleted. A constraint would lock the client's row on every insert.
    client = models.ForeignKey(Client, models.DO_NOTHING, db_constraint=False, related_name="+")
    data = models.JSONField(default=dict)
    created_at = models.DateTimeField(default=timezone.now)
    expires_at = models.DateTimeField(null=True, blank=True)
    ended_at = models.DateTimeField(null=True, blank=True)
    end_reason = models.TextField(choices=EndReason, blank=True)

    class Meta:
        abstract = True

    @property
    def path(self) -> str:
        """The resource's URI after the API root."""
        raise NotImplementedError

    @property
    def public_id(self) -> uuid.UUID:
        return self.pk

    @property
    def uri(self) -> str:
        return settings.VAE_API_ROOT + self.path

    @property
    def state(self) -> str:
        expired = self.expires_at and self.expires_at <= timezone.now()
        return self.end_reason or (EndReason.EXPIRED.value if expired else "active")

    def representation(self) -> dict[str, Any]:
        return self.data

    def specific(self) -> "BaseResource":
        """This row as the model of its API."""
        return self


class Resource(BaseResource):
    """The parent table of every API's resources, which deliveries and notifications refer to."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    kind = models.TextField()

    class Meta:
        indexes = [
            models.Index(fields=["created_at", "id"], name="resource_created"),
            models.Index(fields=["expires_at"], condition=Q(ended_at=None), name="resource_expiry"),
            models.Index(fields=["ended_at"], condition=Q(ended_at__isnull=False), name="resource_ended"),
            models.Index(fields=["client", "expires_at"], condition=Q(ended_at=None), name="resource_live"),
            models.Index(fields=["kind"], condition=Q(ended_at=None), name="resource_live_kind"),
        ]

    def __str__(self) -> str:
        return str(self.id)

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.kind = self.kind or self._meta.label_lower
        super().save(*args, **kwargs)

    def specific(self) -> "Resource":
        return (
            self if self._meta.label_lower == self.kind else apps.get_model(self.kind).objects.get(pk=self.pk)
        )
