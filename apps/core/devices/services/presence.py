"""Conditions on a device's row: whether it can be reached, and whether its position still counts."""

from collections.abc import Collection
from datetime import datetime

from django.conf import settings
from django.db.models import Case, F, FloatField, Q, QuerySet, When
from django.utils import timezone

from apps.core.devices.models import Device
from apps.core.runtime.background.housekeeping import BATCH, ago
from apps.core.runtime.processes import heartbeats


def online() -> Q:
    """Follows from the link's heartbeat, so a killed link leaves nothing to clean up."""
    return connected() | ~Q(route="")


def connected() -> Q:
    """On the device link now."""
    return Q(link__in=heartbeats.alive().values("process"))


def among(ue_ids: Collection[str], condition: Q, *columns: str) -> list[tuple]:
    """The ueId and these columns of those that meet the condition, for any number of devices."""
    rows = Device.objects.filter(condition).values_list("ue_id", *columns)
    if len(ue_ids) <= BATCH:
        return list(rows.filter(ue_id__in=ue_ids))
    wanted = set(ue_ids)
    return [row for row in rows.iterator() if row[0] in wanted]


def fresh_for(position_at: datetime) -> float:
    """The seconds left to a position that no open connection keeps fresh."""
    return settings.VAE_POSITION_MAX_AGE - (timezone.now() - position_at).total_seconds()


def keeps_position() -> Q:
    """The connection that reported its position is open."""
    return Q(connected(), position_connection=F("connection"))


def has_fresh_position() -> Q:
    """A parked vehicle need not repeat its position, so it lasts while its connection does."""
    return Q(position_at__gt=ago(settings.VAE_POSITION_MAX_AGE)) | keeps_position()


def placed(devices: QuerySet[Device]) -> QuerySet:
    """Adds `fresh_lat` and `fresh_lon`, which are None where the position routes nothing."""
    fresh = has_fresh_position()
    return devices.annotate(
        fresh_lat=Case(When(fresh, then="lat"), output_field=FloatField()),
        fresh_lon=Case(When(fresh, then="lon"), output_field=FloatField()),
    )
