from django.db import models
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.outbox.models import Remote


class Provider(models.Model):
    """Our registration at the core. There is at most one."""

    core = models.OneToOneField(Remote, models.PROTECT, related_name="+")
    registration_id = models.TextField()
    function_ids = models.JSONField(help_text="By role.")
    api_ids = models.JSONField("published APIs", default=dict)
    token_key = models.TextField(help_text="The public key that the core signs tokens with.")
    folder = models.TextField(help_text="Holds each function's key and certificate.")

    class Meta:
        verbose_name = "CAPIF registration"

    def __str__(self) -> str:
        return self.aef_id

    @property
    def aef_id(self) -> str:
        return self.function_ids["AEF"]

    @classmethod
    def in_use(cls) -> "Provider | None":
        return cls.objects.filter(core__enabled=True).select_related("core").first()


class Invoker(models.Model):
    invoker_id = models.CharField("apiInvokerId", max_length=255, unique=True)
    client = models.ForeignKey(
        Client,
        models.PROTECT,
        related_name="+",
        help_text="It has this client's rights, limits and resources.",
    )
    created_at = models.DateTimeField(default=timezone.now, editable=False)

    class Meta:
        verbose_name = "CAPIF invoker"

    def __str__(self) -> str:
        return self.invoker_id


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
