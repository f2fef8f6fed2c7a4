"""Finds why deliveries have not arrived, by asking the rule in `recipients` about the stored devices.

The trace calls it while a delivery is held, and the end of a hold calls it to keep the answer.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from django.conf import settings
from django.db.models import Exists, JSONField, OuterRef, Q, QuerySet, Subquery
from django.db.models.functions import Substr

from apps.core.devices.addresses import GEO, GROUP, TOPIC, UE, address, join, kind_of, name_of
from apps.core.devices.models import (
    Cause,
    Delivery,
    Device,
    Follower,
    Group,
    Member,
    Memberships,
    Miss,
    Receipt,
    Unanswered,
)
from apps.core.devices.services import presence
from apps.core.devices.services.belonging import memberships
from apps.core.devices.services.recipients import Terms, from_enabled_client, obstacle
from apps.core.devices.wording import MADE_UP
from apps.core.geo import circles, quadkeys
from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex, Whereabouts
from apps.core.runtime.background.housekeeping import ago, delete_batch
from apps.core.runtime.database import bulk

MEMBERS = 100  # The most that are explained for one delivery.
MEMBERS_OF_BATCH = 1000  # Deliveries that end together share these.


class Explanation(NamedTuple):
    cause: Cause | None  # Of the whole delivery, which for a single device is that device's.
    members: dict[str, Cause]  # By ueId, those of a group or topic that have not answered.


class _Stored(NamedTuple):
    """A device as its row has it, in the shape that the rule asks for."""

    ue_id: str
    service_ids: Collection[str]
    groups: Memberships
    connected_at: datetime | None
    whereabouts: Whereabouts
    absence: Cause | None

    def is_in(self, geo_id: str) -> bool:
        return self.whereabouts.is_in(geo_id)


class _Names(Subquery):
    """The ueIds that a subquery selects, as one list."""

    template = "(SELECT json_group_array(ue_id) FROM (%(subquery)s) names)"
    output_field = JSONField()

    def as_postgresql(self, compiler: Any, connection: Any) -> Any:
        template = "(SELECT jsonb_agg(ue_id) FROM (%(subquery)s) names)"
        return self.as_sql(compiler, connection, template=template)


def with_facts(deliveries: QuerySet[Delivery]) -> QuerySet[Any]:
    """Adds what `explain` must know of each, so that a delivery to an area costs it no query."""
    answers, frames = (each.objects.filter(delivery=OuterRef("pk")) for each in (Receipt, Unanswered))
    return deliveries.annotate(
        is_enabled=Exists(Delivery.objects.filter(from_enabled_client(), pk=OuterRef("pk"))),
        has_area=Exists(Area.objects.filter(geo_id=OuterRef("geo_id"))),
        was_sent=Q(Exists(answers)) | Q(Exists(frames)),
    )


def explain(deliveries: Sequence[Any], also: Mapping[int, str] | None = None) -> dict[int, Explanation]:
    """Explains deliveries that come from `with_facts`, by id, in a fixed number of queries.

    `also` names, by a delivery's id, a member that must be among those explained.
    """
    members = _silent_members([each for each in deliveries if kind_of(each.address) in (GROUP, TOPIC)])
    for pk, ue_id in (also or {}).items():
        if pk in members and ue_id not in members[pk].silent:
            members[pk].silent.append(ue_id)
    names = {each.pk: [name_of(each.address)] for each in deliveries if kind_of(each.address) == UE}
    names |= {pk: each.silent for pk, each in members.items()}
    asked = [each for each in deliveries if each.is_enabled and names.get(each.pk)]
    devices = _named({ue_id for each in asked for ue_id in names[each.pk]}, asked)

    def explanation(delivery: Any) -> Explanation:
        kind, group = kind_of(delivery.address), members.get(delivery.pk)
        if not delivery.is_enabled:
            return Explanation(Cause.DISABLED, {})
        if kind == GEO:
            empty = Cause.UNKNOWN_AREA if _is_area_unknown(delivery) else Cause.EMPTY_AREA
            return Explanation(None if delivery.was_sent else empty, {})
        found = {ue_id: _cause(devices.get(ue_id), delivery) for ue_id in names.get(delivery.pk, ())}
        if group:
            found.pop(delivery.sender, None)
            return Explanation(group.cause, found)
        return Explanation(found.get(name_of(delivery.address)), {})

    return {each.pk: explanation(each) for each in deliveries}


def in_area(delivery: Delivery) -> Counter[Cause]:
    """Counts, by cause, the devices that are online in the delivery's area now and have not answered.

    It reads all that are online, so it is for one page and not for the end of a hold.
    """
    answered = Receipt.objects.filter(delivery=delivery, ue_id=OuterRef("ue_id"))
    devices = _stored(Device.objects.filter(presence.online(), ~Exists(answered)), [delivery], {})
    return Counter(_cause(each, delivery) for each in devices if each.is_in(delivery.geo_id))


def _cause(device: _Stored | None, delivery: Any) -> Cause:
    if device is None:
        return Cause.NEVER_SEEN
    if device.absence:
        return device.absence
    if kind_of(delivery.address) != GEO and delivery.address not in (address(device.ue_id), *device.groups):
        return Cause.NOT_MEMBER
    present_at = delivery.created_at if delivery.transient else None
    wanted = delivery.service_id, delivery.geo_id, delivery.address, delivery.client_id, delivery.sender
    cause = obstacle(device, Terms(*wanted, present_at, delivery.created_at))
    if cause == Cause.OUTSIDE and _is_area_unknown(delivery):
        return Cause.UNKNOWN_AREA
    if cause == Cause.OUTSIDE and not device.whereabouts.point:
        return Cause.NO_POSITION
    return cause or Cause.SILENT


def _is_area_unknown(delivery: Any) -> bool:
    geo_id = delivery.geo_id
    return not (
        delivery.has_area or quadkeys.is_tile(geo_id) or circles.named(geo_id) or MADE_UP.fullmatch(geo_id)
    )


class _Members(NamedTuple):
    cause: Cause | None
    silent: list[str]


def _silent_members(deliveries: Sequence[Delivery]) -> dict[int, _Members]:
    """Reads, for each delivery to a group or topic, the first of those that have not answered it."""
    most = min(MEMBERS, max(MEMBERS_OF_BATCH // (len(deliveries) or 1), 1))
    group_id = Substr(OuterRef("address"), len(join(GROUP, "")) + 1)
    members = Member.objects.filter(group__group_id=group_id)
    followers = Follower.objects.filter(address=OuterRef("address"))
    answered = Exists(Receipt.objects.filter(delivery=OuterRef(OuterRef("pk")), ue_id=OuterRef("ue_id")))
    found = {}
    for kind, everybody in ((GROUP, members), (TOPIC, followers)):
        if not (ids := [each.pk for each in deliveries if kind_of(each.address) == kind]):
            continue
        silent = _Names(everybody.filter(~answered).order_by("ue_id").values("ue_id")[:most])
        is_group = Exists(Group.objects.filter(group_id=group_id))
        rows = Delivery.objects.filter(pk__in=ids).values_list("pk", is_group, Exists(everybody), silent)
        for pk, exists, has_members, ue_ids in rows:
            lack = Cause.NO_GROUP if kind == GROUP and not exists else Cause.NO_MEMBERS
            found[pk] = _Members(None if has_members else lack, ue_ids or [])
    return found


def _named(ue_ids: Collection[str], deliveries: Sequence[Delivery]) -> dict[str, _Stored]:
    if not ue_ids:
        return {}
    groups = memberships(ue_ids) if any(kind_of(each.address) != UE for each in deliveries) else {}
    return {each.ue_id: each for each in _stored(Device.objects.filter(ue_id__in=ue_ids), deliveries, groups)}


def _stored(
    devices: QuerySet[Device], deliveries: Sequence[Any], groups: Mapping[str, Memberships]
) -> Iterator[_Stored]:
    is_placed = any(each.geo_id for each in deliveries)
    named = {each.geo_id for each in deliveries if each.has_area}
    areas = AreaIndex(Area.objects.filter(geo_id__in=named)) if is_placed else None
    rows = (presence.placed(devices) if areas else devices).annotate(connected=presence.connected())
    place = ("fresh_lat", "fresh_lon", "geo_ids") if areas else ()
    for ue_id, service_ids, connected, route, seen_at, *where in rows.values_list(
        "ue_id", "service_ids", "connected", "route", "seen_at", *place
    ):
        absence = None if connected or route else Cause.OFFLINE if seen_at else Cause.NEVER_SEEN
        whereabouts = areas.locate(*where) if areas else Whereabouts()
        yield _Stored(
            ue_id, service_ids, groups.get(ue_id, {}), seen_at if connected else None, whereabouts, absence
        )


def keep_misses(explanations: Mapping[int, Explanation]) -> None:
    rows = [
        {"delivery_id": pk, "ue_id": ue_id, "cause": cause.value}
        for pk, each in explanations.items()
        for ue_id, cause in each.members.items()
    ]
    bulk.insert(Miss, rows)


def erase_misses(ue_id: str) -> int:
    return Miss.objects.filter(ue_id=ue_id).delete()[0]


def purge_misses() -> int:
    return delete_batch(Miss.objects.filter(at__lt=ago(settings.VAE_RETENTION)).order_by("at"))
