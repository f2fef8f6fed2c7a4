from datetime import datetime
from typing import TypedDict

from cryptography import x509
from django.db import models
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.outbox.models import Remote
from apps.core.runtime.background.errands import Errand


class Credential(TypedDict):
    request: str  # The signing request, as the core has it.
    certificate: str
    file: str  # In the folder, where it is joined to its key.


class Provider(models.Model):
    """Our registration at the core. There is at most one."""

    core = models.OneToOneField(Remote, models.PROTECT, related_name="+")
    registration_id = models.TextField()
    function_ids = models.JSONField(help_text="By role.")
    api_ids = models.JSONField("published APIs", default=dict)
    token_key = models.TextField(help_text="The public key that the core signs tokens with.")
    folder = models.TextField(help_text="Holds each function's key and certificate.")
    credentials = models.JSONField(default=dict, help_text="By role. They hold no key.")
    renewal_error = models.TextField(blank=True)
    renew_after = models.DateTimeField(default=timezone.now)
    renewing_until = models.DateTimeField(null=True)  # A lease. One that has run out marks a crash.

    class Meta:
        verbose_name = "CAPIF registration"

    def __str__(self) -> str:
        return self.aef_id

    @property
    def aef_id(self) -> str:
        return self.function_ids["AEF"]

    def _certificates(self) -> list[x509.Certificate]:
        texts = (credential["certificate"] for credential in self.credentials.values())
        return [x509.load_pem_x509_certificate(text.encode()) for text in texts]

    @property
    def expires_at(self) -> datetime | None:
        return min((each.not_valid_after_utc for each in self._certificates()), default=None)

    @property
    def has_expired(self) -> bool:
        return any(each.not_valid_after_utc < timezone.now() for each in self._certificates())

    @property
    def is_due(self) -> bool:
        """A third of a certificate's life is left, or the last renewal did not come to its end."""
        lives = ((each.not_valid_before_utc, each.not_valid_after_utc) for each in self._certificates())
        ageing = any(end - (end - start) / 3 < timezone.now() for start, end in lives)
        return bool(ageing or self.renewal_error or self.renewing_until)

    @classmethod
    def in_use(cls) -> "Provider | None":
        return cls.objects.filter(core__enabled=True).select_related("core").first()


class Invoker(Errand):
    """After its calls, a worker logs them at the core, and asks whether it is still authorized."""

    invoker_id = models.CharField("apiInvokerId", max_length=255, unique=True)
    client = models.ForeignKey(
        Client,
        models.PROTECT,
        related_name="+",
        help_text="It has this client's rights, limits and resources.",
    )
    created_at = models.DateTimeField(default=timezone.now, editable=False)
    unchecked = models.BooleanField(default=False)  # It has called since we last asked.
    check_after = models.DateTimeField(default=timezone.now)
    granted = models.JSONField(default=list)  # The APIs in its security context, when we last asked.
    log_after = models.DateTimeField(default=timezone.now)
    log_error = models.TextField("last logging error", blank=True)
    unlogged = models.PositiveBigIntegerField("calls never logged", default=0)

    class Meta:
        verbose_name = "CAPIF invoker"

    def __str__(self) -> str:
        return self.invoker_id


class Call(models.Model):
    """An entry that waits to be logged at the core."""

    invoker = models.ForeignKey(
        Invoker,
        models.DO_NOTHING,
        to_field="invoker_id",
        db_constraint=False,
        db_index=False,
        related_name="calls",
    )
    api_name = models.TextField("API")
    entry = models.JSONField()
    created_at = models.DateTimeField(default=timezone.now, db_index=True)

    class Meta:
        verbose_name = "CAPIF log entry"
        verbose_name_plural = "CAPIF log entries"
        indexes = [models.Index(fields=["invoker", "id"], name="capif_call_queue")]

    def __str__(self) -> str:
        return f"{self.entry['operation']} {self.entry['resourceName']}"


class Revocation(models.Model):
    """The tokens that were issued before it do not open this API."""

    invoker = models.ForeignKey(Invoker, models.CASCADE, related_name="revocations")
    api_name = models.TextField("API", blank=True, help_text="Empty means all.")
    cause = models.TextField()
    at = models.DateTimeField(default=timezone.now)

    class Meta:
        verbose_name = "CAPIF revocation"

    def __str__(self) -> str:
        return self.api_name or "all APIs"
