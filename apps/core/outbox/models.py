import re
import ssl
from fnmatch import fnmatchcase
from typing import Any

from django.core.exceptions import ValidationError
from django.db import models
from django.db.models import OuterRef, Q
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.outbox.egress import EgressPolicy, Refused
from apps.core.runtime import declarations
from apps.core.runtime.text.masking import without_password
from apps.core.sbi.models import Resource

PAUSE_AFTER = 3
SOCKET = "socket:"  # Before a resource's id, it stands for that resource's WebSocket in place of a URI.
REMOTE = "remote:"  # Before a remote system's id and a path, it stands for that path under its API root.
DISABLED = "Its client is disabled"  # The result of a notification that was cancelled for that.


class Priority(models.IntegerChoices):
    """Lower numbers go first."""

    HIGH = 10
    MEDIUM = 15
    NORMAL = 20
    LOW = 30
    BULK = 40  # Its answer takes long, so it is repeated seldom and has a window of its own.


# It interrupts its receiver's backlog, and does not wait for the retry of a lower priority.
URGENT = Priority.HIGH.value


def urgent_id(receiver_id: int) -> int:
    """The id that a wake-up carries beside the receiver's, for an urgent row. It also converts back."""
    return receiver_id ^ 1


def validate_root(uri: str) -> None:
    try:
        url = EgressPolicy.for_hosts_of(uri).check(uri)
    except (Refused, ValueError):
        raise ValidationError("Enter an absolute http or https URI.") from None
    if url.user or url.password or url.fragment:
        raise ValidationError("Enter a URI without a user name, password or fragment.")


def validate_certificate(path: str) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(path, password="")
    except (OSError, ValueError):
        raise ValidationError(
            "This is no readable PEM file with a certificate and its unencrypted key."
        ) from None


def remote_kinds() -> dict[str, str]:
    return {name: kind.label for name, kind in declarations.keyed("remote_kinds").items()}


class Remote(models.Model):
    """Another system that we call."""

    name = models.CharField(max_length=255, unique=True)
    kind = models.CharField(max_length=32, choices=remote_kinds)
    api_root = models.CharField("API root", max_length=1024, validators=[validate_root])
    token_url = models.CharField(
        "token URL",
        max_length=1024,
        blank=True,
        validators=[validate_root],
        help_text="Empty means /oauth2/token under the API root.",
    )
    client_id = models.CharField("client_id", max_length=255, blank=True, help_text="Empty means no OAuth2.")
    client_secret = models.CharField("client_secret", max_length=1024, blank=True)
    scope = models.CharField(max_length=1024, blank=True)
    # Further fields for its token endpoint, form-encoded. They may be secret, so no page shows them.
    token_form = models.TextField(blank=True, default="", db_default="", editable=False)
    certificate = models.CharField(
        max_length=1024,
        blank=True,
        validators=[validate_certificate],
        help_text="For mutual TLS: the path of a PEM file with our certificate and key, on every machine.",
    )
    serves = models.JSONField(default=list, blank=True)
    caller = models.ForeignKey(
        Client,
        models.PROTECT,
        null=True,
        blank=True,
        related_name="+",
        help_text="The client that it calls us with. A gateway or MSGin5G peer then speaks only for its own.",
    )
    enabled = models.BooleanField(default=True)
    updated_at = models.DateTimeField(auto_now=True)
    called_at = models.DateTimeField(null=True, editable=False)
    last_error = models.TextField(blank=True, editable=False)

    class Meta:
        verbose_name = "remote system"

    def __str__(self) -> str:
        return self.name

    def save(self, *args: Any, **kwargs: Any) -> None:
        """Forgets its health if it has a new address or new credentials."""
        changed = Remote.objects.filter(pk=self.pk).exclude(**self.access, certificate=self.certificate)
        if self.pk and changed.update(called_at=None, last_error=""):
            self.called_at, self.last_error = None, ""
        super().save(*args, **kwargs)

    def clean(self) -> None:
        self.api_root = self.api_root.rstrip("/")
        kind = declarations.keyed("remote_kinds").get(self.kind)
        for field, message in kind.needs.items() if kind else ():
            if not self.serializable_value(field):
                raise ValidationError({field: message})

    def url(self, path: str) -> str:
        """For the outbox, which adds the API root and a token when it sends."""
        return f"{REMOTE}{self.pk}{path}"

    def is_serving(self, name: str) -> bool:
        return any(fnmatchcase(name.lower(), pattern.lower()) for pattern in self.serves)

    @property
    def health(self) -> str:
        if not self.enabled:
            return "disabled"
        return "failing" if self.last_error else "healthy" if self.called_at else "not called yet"

    @property
    def access(self) -> dict[str, str]:
        """The address and credentials that its health was seen with."""
        names = ("kind", "api_root", "token_url", "client_id", "client_secret", "scope", "token_form")
        return {name: getattr(self, name) for name in names}

    @property
    def token_uri(self) -> str:
        return self.token_url or f"{self.api_root}/oauth2/token"

    @classmethod
    def in_use(cls, kind: str) -> "models.QuerySet[Remote]":
        return cls.objects.filter(kind=kind, enabled=True).order_by("pk")


class Receiver(models.Model):
    """One client's notification URI. A lease on it, or on a share of it, keeps its rows in order."""

    id = models.BigIntegerField(primary_key=True)  # A hash of client and URI, so writers need no look-up.
    client = models.ForeignKey(Client, models.DO_NOTHING, db_constraint=False, related_name="+")
    url = models.TextField("URI")
    socket = models.BooleanField(
        default=False, help_text="Served by the link process that has its WebSocket."
    )
    sequence = models.PositiveSmallIntegerField(default=0)  # The last number given out on the WebSocket.
    due_at = models.DateTimeField(
        null=True, help_text="When a worker next looks at it. Empty: nothing waits."
    )
    used_at = models.DateTimeField(default=timezone.now)
    leased_by = models.TextField(blank=True)
    leased_until = models.DateTimeField(null=True)
    busy_since = models.DateTimeField(null=True)  # Its holder has no row in hand that was read before this.
    shares = models.JSONField(default=dict)  # By process, while several hold it. See `shares`.
    invites_until = models.DateTimeField(null=True)  # Its holder cannot keep up, and others may join it.
    failures = models.PositiveIntegerField(default=0, help_text="Since its last answer.")
    failing_since = models.DateTimeField(null=True)
    refusing_since = models.DateTimeField(
        null=True, help_text="From then on, it has answered only 401, 403 or 404."
    )
    refused_keys = models.JSONField(default=list)  # The orders that it has refused last. Probes avoid them.
    paused_until = models.DateTimeField(null=True)
    last_error = models.TextField(blank=True)
    # `failures` decides when it is paused, and counts only some faults. These three note every one.
    fault_since = models.DateTimeField("no success since", null=True)
    last_fault_at = models.DateTimeField(null=True)
    last_failed_id = models.BigIntegerField(null=True)  # The notification that met `last_error`.

    class Meta:
        indexes = [
            models.Index(fields=["socket", "due_at"], condition=Q(due_at__isnull=False), name="receiver_due"),
            models.Index(
                fields=["invites_until"], condition=Q(invites_until__isnull=False), name="receiver_invites"
            ),
        ]

    def __str__(self) -> str:
        return without_password(self.url)

    @property
    def has_fault(self) -> bool:
        """Whether a success would change its row."""
        return bool(self.fault_since or self.failures or self.refusing_since)

    @property
    def failing(self) -> bool:
        """Whether it is paused and probed. What operators are shown is `health.failing`."""
        return self.failures >= PAUSE_AFTER


class Redirect(models.Model):
    """A resource has left a receiver. Its notifications that are sent again go to the new one."""

    resource = models.ForeignKey(
        Resource, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    old_receiver_id = models.BigIntegerField()
    new_receiver_id = models.BigIntegerField(db_index=True)
    url = models.TextField("new URI")
    at = models.DateTimeField(default=timezone.now, db_index=True)

    class Meta:
        verbose_name = "changed URI"
        constraints = [models.UniqueConstraint(fields=["resource", "old_receiver_id"], name="redirect_once")]

    def __str__(self) -> str:
        return without_password(self.url)

    @classmethod
    def of_outer_notification(cls) -> "models.QuerySet[Redirect]":
        """A subquery for the redirect that applies to each notification of the outer query."""
        return cls.objects.filter(resource=OuterRef("resource"), old_receiver_id=OuterRef("receiver"))


class State(models.TextChoices):
    PENDING = "pending"
    SENT = "sent"
    FAILED = "failed"
    EXPIRED = "expired"
    CANCELLED = "cancelled"


UNDELIVERED = (State.FAILED, State.EXPIRED)
WEBHOOK_ID = re.compile(r"msg_([0-9]{1,18})_(\w+)")


def webhook_id(pk: int, nonce: str) -> str:
    """The nonce keeps it unique after a restore from backup, when row ids are used again."""
    return f"msg_{pk}_{nonce}"


class Notification(models.Model):
    ids_never_repeat = True

    # No constraints or cascades: rows outlive what they refer to, and are written thousands at a time.
    client = models.ForeignKey(
        Client, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    receiver = models.ForeignKey(Receiver, models.DO_NOTHING, db_constraint=False, db_index=False)
    resource = models.ForeignKey(
        Resource, models.DO_NOTHING, db_constraint=False, null=True, related_name="+"
    )
    delivery_id = models.BigIntegerField(
        null=True, help_text="The held delivery that it hands to its subject."
    )
    routed = models.BooleanField(
        default=False
    )  # It follows its subject's route, and is taken back with that.
    final = models.BooleanField(default=False, help_text="An outcome, sent even if its resource has ended.")
    kind = models.TextField()
    subject = models.TextField(blank=True, help_text="The vehicle or delivery that it is about.")
    ordering_key = models.BigIntegerField()
    # In an order that several senders share, a refused row holds up only those with the same sender.
    sender_key = models.BigIntegerField(null=True)
    msg_id = models.TextField(null=True)  # An uplink's, for as long as its vehicle may have to be told.
    priority = models.PositiveSmallIntegerField(choices=Priority, default=Priority.NORMAL.value)
    nonce = models.TextField()
    sequence = models.PositiveSmallIntegerField(null=True)  # Its number on a WebSocket.
    url = models.TextField("URI")
    related = models.TextField(blank=True, help_text="Sent in the Link header.")
    body = models.TextField()
    state = models.TextField(choices=State, default=State.PENDING.value)
    created_at = models.DateTimeField(default=timezone.now)
    expires_at = models.DateTimeField()
    retry_at = models.DateTimeField(null=True)
    refused_since = models.DateTimeField(null=True)  # Its grace time counts from here.
    ended_at = models.DateTimeField(null=True)
    attempts = models.PositiveIntegerField(default=0)
    result = models.TextField(blank=True, help_text="Of the last attempt, or why it was cancelled.")

    class Meta:
        indexes = [
            models.Index(fields=["subject", "delivery_id"], name="notification_for"),
            models.Index(
                fields=["delivery_id"], condition=Q(delivery_id__isnull=False), name="notification_of"
            ),
            models.Index(
                fields=["receiver", "priority", "id"], condition=Q(ended_at=None), name="notification_queue"
            ),
            models.Index(fields=["expires_at"], condition=Q(ended_at=None), name="notification_expiry"),
            models.Index(
                fields=["receiver", "retry_at"],
                condition=Q(retry_at__isnull=False),
                name="notification_retry",
            ),
            models.Index(
                fields=["state", "ended_at"], condition=Q(ended_at__isnull=False), name="notification_ended"
            ),
            models.Index(
                fields=["ended_at", "id"],
                condition=Q(msg_id__isnull=False, ended_at__isnull=False),
                name="notification_untold",
            ),
        ]

    def __str__(self) -> str:
        return webhook_id(self.pk, self.nonce)


class Attempt(models.Model):
    """A failed attempt. The one that succeeded is recorded on the notification."""

    notification = models.ForeignKey(Notification, models.DO_NOTHING, db_constraint=False)
    at = models.DateTimeField(db_index=True)
    status = models.PositiveSmallIntegerField("HTTP status", null=True)
    result = models.TextField()

    class Meta:
        verbose_name = "failed attempt"

    def __str__(self) -> str:
        return self.result
