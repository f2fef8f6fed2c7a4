import uuid
from typing import Any

from django.db import models
from django.utils import timezone

from apps.core.devices.models import Delivery
from apps.core.outbox.models import Remote
from apps.core.runtime.background.errands import Errand, new_secret
from apps.core.sbi.models import Resource

DISTRIBUTIONS = "/vae-file-distribution/v1/file-distributions"
DOWNLOADS = "/files/v1"
XMB_CALLBACKS = "/callbacks/xmb"


class FileStatus(models.TextChoices):
    PENDING = "PENDING"
    FETCHED = "FETCHED"
    PREPARED = "PREPARED"
    TRANSMITTING = "TRANSMITTING"
    SENT = "SENT"


class FileDistribution(Resource):
    """An Individual File Distribution. Its geoArea is kept as an unlisted area."""

    geo_id = models.TextField()
    group_id = models.TextField("groupId", blank=True)
    service_class = models.TextField("serviceClass", blank=True)
    bits_per_second = models.FloatField()

    def __str__(self) -> str:
        return self.service_class or self.data["fileLists"][0]["fileDisplayUri"]

    @property
    def path(self) -> str:
        return f"{DISTRIBUTIONS}/{self.pk}"

    def representation(self) -> dict[str, Any]:
        files = zip(self.data["fileLists"], self.files.all(), strict=True)
        return self.data | {"fileLists": [entry | file.progress() for entry, file in files]}


class FileOffer(Delivery):
    """The `file` frame for one version of a file."""

    class Meta:
        proxy = True

    @property
    def path(self) -> str:
        return f"{DISTRIBUTIONS}/{self.resource_id}"


class File(Errand):
    """One entry of fileLists. It is an errand only in unicast mode."""

    uid = models.UUIDField(default=uuid.uuid4, unique=True)
    distribution = models.ForeignKey(FileDistribution, models.CASCADE, related_name="files")
    number = models.PositiveSmallIntegerField()
    status = models.TextField(choices=FileStatus, default=FileStatus.PENDING.value)
    problem = models.TextField(blank=True, help_text="Why the last fetch failed.")
    failures = models.PositiveIntegerField(default=0)
    checked_at = models.DateTimeField(null=True, help_text="When the origin was last asked.")
    size = models.BigIntegerField(null=True)
    sha256 = models.TextField("SHA-256", blank=True)
    conditions = models.JSONField(default=dict)  # The headers that ask the origin whether it has changed.
    stored = models.TextField(blank=True)  # Names in the storage: the current version,
    stray = models.TextField(blank=True)  # and one that is being written or removed.
    offer = models.ForeignKey(FileOffer, models.DO_NOTHING, db_constraint=False, null=True, related_name="+")

    class Meta:
        ordering = ["pk"]  # That of fileLists.

    def __str__(self) -> str:
        return self.entry["fileDisplayUri"]

    @property
    def entry(self) -> dict[str, Any]:
        return self.distribution.data["fileLists"][self.number]

    def progress(self) -> dict[str, Any]:
        size = {} if self.size is None else {"fileSize": self.size}
        return {"fileStatus": self.status} | size | ({"fileProblem": self.problem} if self.problem else {})


class Download(models.Model):
    """One vehicle's progress with one version of a file."""

    file = models.ForeignKey(File, models.CASCADE, related_name="downloads")
    offer = models.ForeignKey(
        FileOffer, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="+"
    )
    ue_id = models.TextField("ueId")
    size = models.BigIntegerField()
    position = models.BigIntegerField(default=0, help_text="The furthest byte that we have sent.")
    requests = models.PositiveIntegerField(default=0)
    started_at = models.DateTimeField(default=timezone.now)
    active_at = models.DateTimeField(default=timezone.now)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["offer", "ue_id"], name="download_once")]

    def __str__(self) -> str:
        return self.ue_id


class Broadcast(Errand):
    """A distribution's service and session at the BM-SC."""

    distribution = models.OneToOneField(FileDistribution, models.CASCADE, related_name="broadcast")
    bmsc = models.ForeignKey(Remote, models.PROTECT, related_name="+", verbose_name="BM-SC")
    secret = models.TextField(default=new_secret, unique=True)  # In its callback URI.
    service = models.BigIntegerField("service-res-id", null=True)
    session = models.BigIntegerField("session-res-id", null=True)
    configured = models.BooleanField(default=False)
    refused = models.BooleanField(default=False)
    problem = models.TextField(blank=True)

    def __str__(self) -> str:
        return f"broadcast {self.pk}"
