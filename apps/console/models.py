from django.db import models
from django.utils import timezone


class Sample(models.Model):
    """What happened since the sample before it. Latencies are in milliseconds, and empty without traffic."""

    at = models.DateTimeField(default=timezone.now, db_index=True)
    seconds = models.FloatField(default=0)
    downlinks = models.PositiveIntegerField(default=0)
    uplinks = models.PositiveIntegerField(default=0, help_text="One for each subscription that gets it.")
    messages = models.PositiveIntegerField("MSGin5G messages", default=0)
    failed_attempts = models.PositiveIntegerField(default=0)
    undelivered = models.PositiveIntegerField("undelivered notifications", default=0)
    failed_deliveries = models.PositiveIntegerField(default=0)
    relayed = models.PositiveIntegerField(
        default=0, db_default=0, help_text="Awareness messages, for each hearer."
    )
    dropped = models.PositiveIntegerField(
        default=0, db_default=0, help_text="Those that a hearer was not sent."
    )
    refused = models.PositiveIntegerField(
        default=0, db_default=0, help_text="Uplinks, for overload or a relay limit."
    )
    unreadable = models.PositiveIntegerField(
        default=0, db_default=0, help_text="Uplinks whose payload was to be read, and could not be."
    )
    delivery_p50 = models.FloatField(null=True)
    delivery_p95 = models.FloatField(null=True)
    notification_p50 = models.FloatField(null=True)
    notification_p95 = models.FloatField(null=True)
    places = models.JSONField(default=dict)  # How far each table was counted.

    def __str__(self) -> str:
        return f"sample {self.pk}"
