from django.db import models
from django.utils import timezone


class SmsPart(models.Model):
    """One SMS of a parcel, which the SMS centre has taken."""

    parcel = models.ForeignKey("gateways.Parcel", models.CASCADE, related_name="parts", db_index=False)
    number = models.PositiveSmallIntegerField()
    smsc_id = models.TextField("SMS centre's id", db_index=True)
    msisdn = models.TextField("MSISDN", blank=True, db_default="")  # Where it went, if that was noted.
    delivered = models.BooleanField(default=False)

    class Meta:
        verbose_name = "sent SMS"
        verbose_name_plural = "sent SMS"
        constraints = [models.UniqueConstraint(fields=["parcel", "number"], name="part_once")]

    def __str__(self) -> str:
        return self.smsc_id


class SmsReceipt(models.Model):
    """A final receipt that fits an SMS. While it is held, `part` is only the newest of its candidates."""

    part = models.ForeignKey(SmsPart, models.CASCADE, related_name="receipts")
    smsc_id = models.TextField("quoted id")
    carrier = models.TextField("id is in")
    addressed = models.BooleanField("names the device")
    candidates = models.JSONField()  # The ids of parts, by the id format that leads to them.
    failure = models.TextField(blank=True)
    held = models.BooleanField("in doubt")
    at = models.DateTimeField(default=timezone.now)

    class Meta:
        verbose_name = "SMS receipt"
        indexes = [models.Index(fields=["id"], condition=models.Q(held=True), name="receipt_held")]

    def __str__(self) -> str:
        return self.smsc_id


class SmsFragment(models.Model):
    """A part of an incoming SMS that waits for the others."""

    msisdn = models.TextField("MSISDN")
    reference = models.PositiveIntegerField()
    total = models.PositiveSmallIntegerField()
    number = models.PositiveSmallIntegerField()
    octets = models.BinaryField()
    data_coding = models.PositiveSmallIntegerField(null=True)
    at = models.DateTimeField(default=timezone.now, db_index=True)

    class Meta:
        verbose_name = "incomplete SMS"
        verbose_name_plural = "incomplete SMS"
        constraints = [
            models.UniqueConstraint(fields=["msisdn", "reference", "total", "number"], name="fragment_once")
        ]

    def __str__(self) -> str:
        return f"{self.number} of {self.total} from {self.msisdn}"
