"""The rows of state for devices, and of area events."""

from django.db import models
from django.db.models import Q
from django.utils import timezone

from apps.core.devices.models.deliveries import Result
from apps.core.runtime.background.errands import Errand
from apps.core.sbi.models import Resource


class State(Errand):
    """A configuration that a resource keeps on devices. See `states`."""

    resource = models.ForeignKey(Resource, models.CASCADE, related_name="states", db_index=False)
    kind = models.TextField(help_text="That of its deliveries.")
    frame = models.JSONField(default=dict)
    version = models.PositiveIntegerField(default=0)
    active = models.BooleanField(default=True)
    published_at = models.DateTimeField(default=timezone.now)
    ue_ids = models.JSONField("ueIds", default=list)
    group_id = models.TextField("groupId", blank=True, db_index=True)
    service_id = models.TextField("serviceId", blank=True)
    in_area = models.BooleanField(default=False, help_text="Only for those in its resource's watched area.")
    over_http = models.BooleanField("over HTTP", default=False, help_text="Only for those reached that way.")

    class Meta:
        verbose_name = "device state"
        constraints = [models.UniqueConstraint(fields=["resource", "kind"], name="state_once")]
        indexes = [
            models.Index(
                fields=["service_id"], condition=Q(active=True) & ~Q(service_id=""), name="state_service"
            ),
            models.Index(fields=["id"], condition=Q(active=True, over_http=True), name="state_over_http"),
        ]

    def __str__(self) -> str:
        return f"{self.frame.get('type')}, version {self.version}"


class Holder(models.Model):
    """A device that was sent a state, and so is owed its withdrawal."""

    state = models.ForeignKey(State, models.CASCADE, related_name="holders", db_index=False)
    ue_id = models.TextField("ueId", db_index=True)
    version = models.PositiveIntegerField()
    missed = models.BooleanField(
        default=False, help_text="It does not accept the frame, or cannot be sent it."
    )
    delivery = models.UUIDField(null=True, db_index=True)  # The `uid` of its latest frame.
    answer = models.TextField(choices=Result, blank=True)
    reason = models.TextField(blank=True)
    answered_at = models.DateTimeField(null=True)

    class Meta:
        verbose_name = "state holder"
        constraints = [models.UniqueConstraint(fields=["state", "ue_id"], name="holder_once")]

    def __str__(self) -> str:
        return self.ue_id


class StateResult(Errand):
    """The requests that wait for the devices' answers to a state. See `results`.

    It is a row of its own because an answer makes it due, and must not wait for the state's lock.
    """

    state = models.OneToOneField(State, models.CASCADE, related_name="+")
    requests = models.JSONField(default=list, help_text="Each one's name, and its deadline in Unix seconds.")
    result = models.TextField(choices=Result, blank=True, help_text="The latest.")
    reason = models.TextField(blank=True)

    def __str__(self) -> str:
        return "waiting" if self.requests else ": ".join(filter(None, [self.result, self.reason]))


class AreaWatch(models.Model):
    """The area whose entries and exits a resource hears of. See `area_events`."""

    resource = models.OneToOneField(Resource, models.CASCADE, related_name="+")
    inner = models.TextField(db_index=True)  # Two unlisted areas: the shape, and the shape with its slack.
    outer = models.TextField()
    stale_after = models.FloatField(help_text="Seconds from the end of a connection to its device's exit.")
    ue_types = models.JSONField("ueTypes", default=list, help_text="Only these count. Empty means all.")
    ue_ids = models.JSONField("ueIds", default=list, help_text="Only these count. Empty means all.")

    class Meta:
        verbose_name = "watched area"

    def __str__(self) -> str:
        return self.inner

    def counts(self, ue_id: str, ue_type: str) -> bool:
        return ue_id in (self.ue_ids or [ue_id]) and ue_type in (self.ue_types or [ue_type])


class Stay(models.Model):
    """A device that has entered a watched area, and has not left it."""

    watch = models.ForeignKey(AreaWatch, models.CASCADE, related_name="stays", db_index=False)
    ue_id = models.TextField("ueId", db_index=True)
    since = models.DateTimeField()
    connection = models.TextField()  # The one that last placed it there.
    stale_at = models.DateTimeField(null=True, help_text="Set once that connection has ended.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["watch", "ue_id"], name="stay_once")]

    def __str__(self) -> str:
        return self.ue_id
