import base64
import secrets
from datetime import datetime
from typing import Any

from django.core.validators import MinValueValidator
from django.db import models
from django.utils import timezone
from oauth2_provider.models import AccessToken


class Role(models.TextChoices):
    APP = "app", "application server"
    DEVICE = "device", "vehicle or fleet"
    GATEWAY = "gateway", "gateway"
    PEER = "peer", "peer server"


def new_signing_secret() -> str:
    return "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()


def _limit(noun: str, setting: str) -> Any:
    return models.PositiveBigIntegerField(noun, null=True, blank=True, help_text=f"Empty means {setting}.")


class Client(models.Model):
    """The rights of one OAuth2 application. Its credentials stay in django-oauth-toolkit's table."""

    application = models.OneToOneField(
        "oauth2_provider.Application", models.PROTECT, related_name="vae_client"
    )
    name = models.CharField(max_length=255)
    role = models.CharField(max_length=16, choices=Role)
    ids = models.JSONField(
        "identities", default=list, blank=True, help_text="Globs over appSerId or ueId. None allows any."
    )
    services = models.JSONField(default=list, blank=True, help_text="V2X service ids. None allows any.")
    enabled = models.BooleanField(default=True)
    release16 = models.BooleanField(
        "Release 16", default=False, help_text="Gets no reception reports, which Release 16 does not know."
    )
    positions = models.BooleanField(
        "right to positions",
        default=False,
        help_text="Its uplink notifications say where the vehicle was, and it may use zones and the HD map.",
    )
    rate_limit = models.PositiveIntegerField(
        null=True,
        blank=True,
        validators=[MinValueValidator(1)],
        help_text="Requests per second and web process. Empty means VAE_RATE_LIMIT.",
    )
    max_resources = _limit("live resources", "VAE_MAX_RESOURCES")
    max_deliveries = _limit("held deliveries", "VAE_MAX_DELIVERIES")
    max_notifications = _limit("waiting notifications", "VAE_MAX_NOTIFICATIONS")
    max_file_bytes = _limit("bytes of stored files", "VAE_MAX_FILE_BYTES")
    max_devices = _limit("devices", "VAE_MAX_DEVICES")
    signing_secret = models.TextField(default=new_signing_secret, editable=False)
    # After a rotation, the earlier secrets hold until these times.
    earlier_secret_hash = models.TextField(blank=True, editable=False)
    earlier_secret_until = models.DateTimeField(null=True, editable=False)
    earlier_signing_secret = models.TextField(blank=True, editable=False)
    earlier_signing_until = models.DateTimeField(null=True, editable=False)
    created_at = models.DateTimeField(default=timezone.now, editable=False)

    def __str__(self) -> str:
        return self.name

    def signing_secrets(self, now: datetime) -> tuple[str, ...]:
        overlap = self.earlier_signing_until and now < self.earlier_signing_until
        return (self.signing_secret, self.earlier_signing_secret) if overlap else (self.signing_secret,)


LIMITS = [field.name for field in Client._meta.fields if field.name.startswith("max_")]


class Token(AccessToken):
    """django-oauth-toolkit's access token, under this app in the admin."""

    class Meta:
        proxy = True

    def __str__(self) -> str:
        return f"token {self.pk}"
