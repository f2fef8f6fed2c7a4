"""Devices and their presence. Each function takes a batch, as the link collects them."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import Q, QuerySet
from django.utils import timezone

from apps.core.clients.models import Client, Role
from apps.core.clients.principals import Principal, of_client
from apps.core.devices.models import VIA_GATEWAY, Delivery, Device, Memberships, Owner, UeType
from apps.core.devices.services import groups, handovers, positions, states
from apps.core.devices.services.positions import Position
from apps.core.outbox.models import Remote
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk, prepared, statements
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes
from apps.core.sbi import areas, problems

# The write that changes nothing locks existing rows, in the same order as every other batch.
LOCK_EXISTING = "ON CONFLICT (ue_id) DO UPDATE SET ue_id = excluded.ue_id"
MAX_SERVICES = 256
MAX_SUBSCRIBED_AREAS = 256


class Registration(NamedTuple):
    ue_id: str
    connection: str
    client_id: int
    service_ids: list[str]
    max_segment_size: int | None = None
    route: str = ""
    route_uri: str = ""
    token_checksum: str = ""
    over_mqtt: bool = False
    accepts: Sequence[str] = ()
    ue_type: str = UeType.V2X.value


class Resumable(NamedTuple):
    principal: Principal | None
    service_ids: list[str]
    max_segment_size: int | None
    accepts: Sequence[str] = ()
    keeps_position: bool = False
    ue_type: str = UeType.V2X.value


class Profile(NamedTuple):
    """What routing needs to know about a device."""

    connection: str
    lat: float | None
    lon: float | None
    geo_ids: list[str]
    groups: Memberships
    position: Position | None = None  # However old it is.
    is_bound: bool = False  # To a gateway.


class Subscribed(NamedTuple):
    ue_id: str
    connection: str
    geo_ids: list[str]


class Departure(NamedTuple):
    ue_id: str
    connection: str


@prepared.rows
def _registered(ue_ids: Collection[str]) -> Any:
    devices = Device.objects.filter(ue_id__in=ue_ids)
    return devices.values_list("ue_id", "link", "route", "service_ids", "accepts")


@transaction.atomic(savepoint=False)
def register(registrations: Sequence[Registration], link: str) -> None:
    """Of two for the same device, the later wins."""
    latest = {registration.ue_id: registration for registration in registrations}
    ue_ids = sorted(latest)
    bulk.insert(Device, [{"ue_id": ue_id} for ue_id in ue_ids], LOCK_EXISTING)
    routed, moved, different = [], [], []
    for ue_id, holder, route, service_ids, accepts in _registered(ue_ids):
        new = latest[ue_id]
        if route:
            routed.append(ue_id)
        if holder not in ("", link) or route or new.route:
            moved.append(ue_id)
        if (route, service_ids, accepts) != (new.route, new.service_ids, list(new.accepts)):
            different.append(ue_id)
    changes.announce(Topic.DEVICE, *moved)
    handovers.take_back(routed, "The device has registered again")
    presence = {"link": link, "seen_at": timezone.now()}
    bulk.update(Device, [latest[ue_id]._asdict() | presence for ue_id in ue_ids], where=["ue_id"])
    states.follow_registrations(different, ue_ids)


def at_broker(ue_ids: Sequence[str]) -> list[Resumable | None]:
    """The registrations over MQTT that have not ended."""
    devices = (
        Device.objects.filter(ue_id__in=ue_ids, over_mqtt=True).exclude(link="").select_related("client")
    )
    found = {
        each.ue_id: Resumable(
            of_client(each.client, each.token_checksum),
            each.service_ids,
            each.max_segment_size,
            each.accepts,
            each.position_connection == each.connection,
            each.ue_type,
        )
        for each in devices
        if each.client
    }
    return [found.get(ue_id) for ue_id in ue_ids]


def require_unbound(ue_id: str, bound: Collection[str], pointer: str) -> None:
    if ue_id in bound:
        raise problems.forbidden(pointer, "is bound to a gateway, and is reached only through that")


_bound = prepared.rows(
    lambda ue_ids: Device.objects.filter(ue_id__in=ue_ids, route=VIA_GATEWAY).values_list("ue_id")
)


def bound_among(ue_ids: Collection[str]) -> set[str]:
    return {ue_id for (ue_id,) in _bound(ue_ids)}


@transaction.atomic
def bind(gateways: Mapping[str, Remote | None]) -> None:
    """Makes the devices known, and puts each behind its gateway or takes it out."""
    ue_ids = sorted(gateways)
    for start in range(0, len(ue_ids), BATCH):
        batch = ue_ids[start : start + BATCH]
        Owner.objects.filter(ue_id__in=[ue_id for ue_id in batch if gateways[ue_id]]).delete()
        bulk.insert(Device, [{"ue_id": ue_id} for ue_id in batch], LOCK_EXISTING)
        before = dict(Device.objects.filter(ue_id__in=batch).values_list("ue_id", "gateway"))
        wanted = {ue_id: getattr(gateways[ue_id], "pk", None) for ue_id in batch}
        moved = [ue_id for ue_id in batch if wanted[ue_id] != before[ue_id]]
        cleared: dict[str, Any] = {"client_id": None, "service_ids": [], "accepts": []}
        cleared |= dict.fromkeys(("route_uri", "token_checksum", "connection", "link"), "")
        rows = [
            {
                "ue_id": ue_id,
                "gateway_id": wanted[ue_id],
                "route": VIA_GATEWAY if wanted[ue_id] else "",
                **cleared,
            }
            for ue_id in moved
        ]
        bulk.update(Device, rows, where=["ue_id"])
        changes.announce(Topic.DEVICE, *moved)
        handovers.take_back(moved, "The device's gateway has changed")
        states.follow_registrations(moved)


@prepared.rows
def _places(ue_ids: Collection[str]) -> Any:
    devices = Device.objects.filter(ue_id__in=ue_ids)
    return devices.values_list("ue_id", "connection", "lat", "lon", "geo_ids", "route", *positions.COLUMNS)


def profiles(ue_ids: Sequence[str]) -> list[Profile | None]:
    memberships, rows = groups.memberships(ue_ids), _places(ue_ids)
    found = {
        row[0]: Profile._make(
            (*row[1:5], memberships.get(row[0], {}), positions.from_row(row[6:]), row[5] == VIA_GATEWAY)
        )
        for row in rows
    }
    return [found.get(ue_id) for ue_id in ue_ids]


def save_subscribed(lists: Sequence[Subscribed]) -> None:
    _update([subscribed._asdict() for subscribed in lists])


def with_area(subscribed: Collection[str], geo_id: str) -> frozenset[str]:
    areas.require_geo_id(geo_id)
    geo_ids = frozenset({*subscribed, geo_id})
    if len(geo_ids) > MAX_SUBSCRIBED_AREAS:
        reason = f"would pass the limit of {MAX_SUBSCRIBED_AREAS} subscribed areas"
        raise problems.invalid("MANDATORY_IE_INCORRECT", {"/geoId": reason})
    return geo_ids


def move_routed(position: Position) -> None:
    """For a device that is reached over HTTP. No connection keeps its position fresh."""
    for device in Device.objects.filter(ue_id=position.ue_id).exclude(route="").only("connection"):
        positions.save_positions([position._replace(connection=device.connection, kept=False)])
        changes.announce(Topic.DEVICE, position.ue_id)


def follow(device: Device, geo_ids: Collection[str]) -> None:
    """Sets the subscribed areas of a device that is reached over HTTP."""
    save_subscribed([Subscribed(device.ue_id, device.connection, sorted(geo_ids))])
    changes.announce(Topic.DEVICE, device.ue_id)


@transaction.atomic
def keep_services(
    device: Device, service_ids: list[str], reason: str = "The device has de-registered the service"
) -> None:
    """Cuts down the services of a device that is reached over HTTP. With none left, its route ends."""
    row = Device.objects.filter(pk=device.pk)
    row.update(service_ids=service_ids)
    states.follow_registrations([device.ue_id])
    if service_ids:
        changes.announce(Topic.DEVICE, device.ue_id)
        dropped = Delivery.objects.filter(
            held=True, service_id__in=set(device.service_ids) - set(service_ids)
        )
        handovers.take_back([device.ue_id], reason, dropped)
    else:
        end_routes(row, "The device has de-registered")


@transaction.atomic
def end_routes(devices: QuerySet[Device], reason: str) -> None:
    if ue_ids := list(
        devices.exclude(route="").select_for_update().order_by("ue_id").values_list("ue_id", flat=True)
    ):
        devices.exclude(route="").update(route="", route_uri="", token_checksum="", seen_at=timezone.now())
        changes.announce(Topic.DEVICE, *ue_ids)
        handovers.take_back(ue_ids, reason)


def end_revoked_routes(client_id: int | None = None, checksums: Sequence[str] = (), **_: Any) -> None:
    """As a revocation closes connections."""
    whose = Q(client=client_id) if client_id else Q(token_checksum__in=checksums)
    end_routes(Device.objects.filter(whose), "The device's token was revoked")
    Device.objects.filter(whose, over_mqtt=True).exclude(link="").update(link="")  # Or it would be resumed.


def lost_right(principal: Principal, ue_id: str, service_ids: Collection[str]) -> str:
    """Says why these rights no longer cover a registration, or nothing if they do."""
    if principal.role != Role.DEVICE:
        return "The client's role has changed"
    if not principal.may_claim(ue_id):
        return "The client may no longer use this ueId"
    if not all(map(principal.may_use, service_ids)):
        return "The client may no longer use a registered service"
    return ""


@transaction.atomic
def fit_routes(client: Client, **_: Any) -> None:
    """Takes from a client's devices that are reached over HTTP what its new rights do not cover."""
    if not (principal := of_client(client)):
        return
    routed = Device.objects.filter(client=client).exclude(route="").only("ue_id", "service_ids")
    ended = defaultdict(list)
    for device in routed.select_for_update().order_by("ue_id"):
        if reason := lost_right(principal, device.ue_id, device.service_ids):
            kept = list(filter(principal.may_use, device.service_ids))
            if kept and not lost_right(principal, device.ue_id, kept):
                keep_services(device, kept, reason)
            else:
                ended[reason].append(device.pk)
    for reason, pks in ended.items():
        for start in range(0, len(pks), BATCH):
            end_routes(Device.objects.filter(pk__in=pks[start : start + BATCH]), reason)


def depart(departures: Sequence[Departure]) -> None:
    absence = {"link": "", "seen_at": timezone.now()}
    _update([departure._asdict() | absence for departure in departures])


@statements.together()
def _update(rows: list[dict[str, Any]]) -> None:
    """An update from a connection that has been replaced changes nothing."""
    bulk.update(Device, sorted(rows, key=lambda row: row["ue_id"]), where=["ue_id", "connection"])
