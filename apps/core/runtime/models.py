from django.db import models
from django.utils import timezone


class Topic(models.TextChoices):
    AREAS = "areas"
    CLIENT = "client"  # Its rights have changed, or its tokens were revoked.
    DISABLED = "disabled"  # A client that must cause no more traffic.
    ENABLED = "enabled"  # A client whose held deliveries are on offer again.
    TOKEN = "token"
    DEVICE = "device"
    ERASED = "erased"  # A device, by a digest of its ueId.
    RESOURCE = "resource"
    DELIVERY = "delivery"
    SOCKET = "socket"  # A resource's notification socket was replaced or given up.


class Change(models.Model):
    """Tells link processes that something they may hold in memory is out of date."""

    ids_never_repeat = True

    topic = models.TextField(choices=Topic)
    key = models.TextField(blank=True)
    at = models.DateTimeField(default=timezone.now, db_index=True)

    def __str__(self) -> str:
        return f"{self.topic} {self.key}"


class Heartbeat(models.Model):
    """A running link, worker or beat process, or a connection that one of them keeps."""

    process = models.TextField(primary_key=True)
    role = models.TextField()
    supervisor = models.TextField(blank=True)
    seen_at = models.DateTimeField()
    problem = models.TextField(blank=True)

    def __str__(self) -> str:
        return f"{self.role} {self.process}"


class Purge(models.Model):
    """One run of the purge."""

    at = models.DateTimeField(default=timezone.now)
    seconds = models.FloatField()
    removed = models.PositiveIntegerField("rows removed")

    def __str__(self) -> str:
        return f"purge {self.pk}"


class Tally(models.Model):
    """A counter behind /metrics."""

    name = models.TextField()
    labels = models.TextField(blank=True)
    value = models.FloatField()

    class Meta:
        verbose_name = "counter"
        constraints = [models.UniqueConstraint(fields=["name", "labels"], name="tally_once")]

    def __str__(self) -> str:
        return f"{self.name} {self.labels}"


class IdSeries(models.Model):
    """The ids of one table. See `failover`."""

    name = models.TextField("table", primary_key=True)
    server_started = models.DateTimeField(null=True, help_text="The start of the server that gives them out.")

    class Meta:
        verbose_name_plural = "id series"

    def __str__(self) -> str:
        return self.name


class Submission(models.Model):
    """A console form that has been sent. See `adminkit.once`."""

    digest = models.TextField(primary_key=True)
    path = models.TextField()
    at = models.DateTimeField(default=timezone.now, db_index=True)
    answer = models.TextField(blank=True)  # Encrypted. Empty while the form is being carried out.

    class Meta:
        verbose_name = "sent form"

    def __str__(self) -> str:
        return self.path
