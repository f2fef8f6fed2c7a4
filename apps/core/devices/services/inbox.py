"""Reads held deliveries for whatever hands them to devices."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from operator import itemgetter
from typing import Any, NamedTuple

import orjson
from django.db.models import Case, Count, Exists, Max, OuterRef, Q, QuerySet, When
from django.utils import timezone

from apps.core.devices.addresses import UE, address, join, kind_of
from apps.core.devices.models import Delivery, Memberships, Receipt
from apps.core.devices.services.recipients import from_enabled_client, gets
from apps.core.runtime.database import prepared
from apps.core.runtime.database.tail import Tail, unread_within

READ_LIMIT = 1000
SHORT = 64  # A backlog that is read together with others.
COLUMNS = (
    "priority",
    "pk",
    "address",
    "geo_id",
    "service_id",
    "client_id",
    "resource_id",
    "hold_until",
    "frame",
    "final",
    "sender",
    "deadline",
    "transient",
    "created_at",
    "kind",
)
FRAME_ID = re.compile(r"d-([0-9]{1,18})(?:\.([0-9]{1,9}))?")
FRAME_TYPE = re.compile(rb'\{"id":"[^"]*","type":"(\w+)"')  # Saves parsing the whole frame.


class Held(NamedTuple):
    """A delivery on its way. They sort in the order of sending."""

    priority: int
    id: int
    address: str
    geo_id: str
    service_id: str
    client_id: int
    resource_id: str  # Empty if its resource's end does not stop it.
    until: float
    frame: bytes  # JSON, with its id.
    sender: str = ""
    timed: bool = False
    present_at: datetime | None = None  # Only a device that was connected then gets it.
    accepted_at: datetime | None = None
    kind: str = ""

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> "Held":
        priority, pk, to, geo_id, service_id, client_id, resource_id, until, frame, *rest = row
        final, sender, deadline, transient, created_at, kind = rest
        resource_id = "" if final or not resource_id else str(resource_id)
        frame = f'{{"id":"d-{pk}",{frame[1:]}'.encode()
        extras = sender, bool(deadline), created_at if transient else None, created_at, kind
        return cls(
            priority, pk, to, geo_id, service_id, client_id, resource_id, until.timestamp(), frame, *extras
        )

    @property
    def type(self) -> str:
        match = FRAME_TYPE.match(self.frame)
        return match[1].decode() if match else orjson.loads(self.frame)["type"]


def held_by_id(ids: Collection[int]) -> set[int]:
    """Those that are still on offer."""
    return set(Delivery.objects.filter(_on_offer(), pk__in=ids).values_list("pk", flat=True))


def read_frame_id(frame_id: str) -> tuple[int, int]:
    """The delivery and the segment that it names, with 0 for none."""
    match = FRAME_ID.fullmatch(frame_id)
    return (int(match[1]), int(match[2] or 0)) if match else (0, 0)


class Recipient(NamedTuple):
    ue_id: str
    service_ids: Collection[str]
    groups: Memberships
    geo_ids: Collection[str]
    connected_at: datetime | None = None
    last_ids: Mapping[
        str, int
    ] = {}  # By an area that it may have left: the last delivery that it was there for.

    def is_in(self, geo_id: str) -> bool:
        return geo_id in self.geo_ids

    def is_owed(self, held: Held) -> bool:
        return held.id <= self.last_ids.get(held.geo_id, held.id) and gets(self, held)

    def addresses(self) -> set[str]:
        return {
            address(ue_id=self.ue_id),
            *self.groups,
            *(address(geo_id=geo_id) for geo_id in self.geo_ids),
        }


def _on_offer(now: datetime | None = None) -> Q:
    """An operator who has disabled a client must still be able to withdraw what it has put on devices."""
    wanted = Q(final=True) | Q(resource__ended_at=None)
    return Q(wanted, from_enabled_client(), held=True, hold_until__gt=now or timezone.now())


@prepared.rows
def arrived(*bounds: int) -> Any:
    """The id, address, area and time of the deliveries that were stored since a tail with these bounds."""
    rows = Delivery.objects.filter(unread_within(*bounds)).order_by("pk")
    return rows.values_list("pk", "address", "geo_id", "created_at")[:READ_LIMIT]


@prepared.rows
def offered(ids: Collection[int], now: datetime) -> Any:
    """For `as_held`. As a filter, the condition would tempt a plan to walk the index of all that is held."""
    return Delivery.objects.filter(pk__in=ids).annotate(on=_on_offer(now)).values_list(*COLUMNS, "on")


def as_held(rows: list[tuple]) -> list[Held]:
    """Those rows of `offered` that are on offer, in the order of acceptance."""
    return [Held.from_row(row[:-1]) for row in sorted(rows, key=itemgetter(1)) if row[-1]]


def _is_to_many() -> Q:
    return ~Q(address__startswith=join(UE, ""))  # Spelt as in the index `delivery_to_many`.


def for_many_in_areas(tail: Tail) -> Iterator[Held]:
    """Yields all on offer that are for those in an area, except the ones after `tail`."""
    rows = Delivery.objects.filter(_on_offer(), _is_to_many()).exclude(geo_id="").exclude(tail.unread())
    last = 0
    while page := rows.filter(pk__gt=last).order_by("pk").values_list(*COLUMNS)[:READ_LIMIT]:
        yield from (found := [Held.from_row(row) for row in page])
        last = found[-1].id


def for_one_in_areas() -> list[tuple[str, str, float]]:
    """Lists the area and the address of what a single device gets only there, and until when."""
    rows = Delivery.objects.filter(~_is_to_many(), held=True).exclude(geo_id="")
    grouped = rows.values_list("geo_id", "address").annotate(Max("hold_until"))
    return [(geo_id, to, until.timestamp()) for geo_id, to, until in grouped]


@prepared.rows
def _receipts(ue_ids: Collection[str]) -> Any:
    """The CASE keeps a plan on the devices' own receipts. A join might walk all that is held."""
    is_live = Exists(Delivery.objects.filter(pk=OuterRef("delivery"), held=True).exclude(geo_id=""))
    answers = Receipt.objects.filter(ue_id__in=ue_ids).annotate(live=Case(When(is_live, then=1), default=0))
    return answers.filter(live=1).values_list("ue_id", "delivery")


def answered_in_areas(ue_ids: Collection[str]) -> dict[str, set[int]]:
    """Returns, for each device, the deliveries to an area that it has answered and that are still held."""
    answered: dict[str, set[int]] = {ue_id: set() for ue_id in ue_ids}
    for ue_id, delivery_id in _receipts(ue_ids) if ue_ids else ():
        answered[ue_id].add(delivery_id)
    return answered


def backlogs(recipients: Sequence[Recipient], tail: Tail, limit: int) -> list[list[Held]]:
    """What each has not answered yet. Deliveries after `tail` are left to the feed, to keep the order."""
    waiting = Delivery.objects.filter(_on_offer()).exclude(tail.unread())
    wanted = [recipient.addresses() for recipient in recipients]
    # Most devices have nothing waiting, and one query tells which.
    counts = dict(_occupied(set().union(*wanted)))
    needed = [own & counts.keys() for own in wanted]
    # When a fleet returns, most have a few messages in their own name, and one query reads all of those.
    short = {to for own in needed if len(own) == 1 for to in own if kind_of(to) == UE and counts[to] <= SHORT}
    together = _own_deliveries(short, tail) if short else {}

    def backlog(recipient: Recipient, own: set[str]) -> list[Held]:
        if not own <= short:
            return _backlog(waiting.filter(address__in=own), recipient, limit)
        return [held for to in own for held in together.get(to, ()) if recipient.is_owed(held)][:limit]

    return list(map(backlog, recipients, needed))


@prepared.rows
def _occupied(addresses: Collection[str]) -> Any:
    held = Delivery.objects.filter(held=True, address__in=addresses)
    return held.values_list("address").annotate(Count("pk"))


@prepared.rows
def _unanswered(addresses: Collection[str], now: datetime, *bounds: int) -> Any:
    """One for a single device has no receipt but that device's."""
    is_open: Any = (
        _on_offer(now) & ~unread_within(*bounds) & ~Exists(Receipt.objects.filter(delivery=OuterRef("pk")))
    )
    held = Delivery.objects.filter(held=True, address__in=addresses)
    return held.annotate(on=is_open).values_list(*COLUMNS, "on")


def _own_deliveries(addresses: Collection[str], tail: Tail) -> dict[str, list[Held]]:
    found = defaultdict(list)
    for held in sorted(as_held(_unanswered(addresses, timezone.now(), *tail.bounds()))):
        found[held.address].append(held)
    return found


def _backlog(deliveries: QuerySet[Delivery], recipient: Recipient, limit: int) -> list[Held]:
    """The query leaves out much that `gets` would, so that one page nearly always does."""
    candidates = deliveries.filter(
        ~Exists(Receipt.objects.filter(delivery=OuterRef("pk"), ue_id=recipient.ue_id)),
        service_id__in=["", *recipient.service_ids],
        geo_id__in=["", *recipient.geo_ids],
    ).order_by("priority", "pk")
    found: list[Held] = []
    rest, size = candidates, limit
    while True:
        page = [Held.from_row(row) for row in rest.values_list(*COLUMNS)[:size]]
        found += [held for held in page if recipient.is_owed(held)]
        if len(page) < size or len(found) >= limit:
            return found[:limit]
        priority, pk = page[-1][:2]
        rest, size = candidates.filter(Q(priority__gt=priority) | Q(priority=priority, pk__gt=pk)), READ_LIMIT
