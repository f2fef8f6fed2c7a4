"""What should be retained at the fleet's broker, and what no longer. It runs in a database thread."""

from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

from django.conf import settings
from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from apps.core.clients.principals import Principal
from apps.core.devices import addresses
from apps.core.devices.models import Delivery
from apps.core.devices.services import inbox
from apps.core.devices.services.inbox import Held
from apps.core.runtime.background.housekeeping import BATCH, ago, delete_batch
from apps.core.runtime.database import bulk
from apps.vae.its_client import coverage, messages, topics
from apps.vae.its_client.models import RetainedTopic

T = TypeVar("T")

# A broker that crashes goes back to what it last saved, which brings cleared messages back.
REMEMBERED = 3600


class Plan(NamedTuple):
    held: Held
    payload: bytes = b""
    topics: Sequence[str] = ()
    refusal: str = ""


def is_for_area(held: Held) -> bool:
    is_area = addresses.kind_of(held.address) == addresses.GEO
    return is_area and held.service_id in topics.TYPES and held.type == "downlink"


def is_retained(held: Held) -> bool:
    """A vehicle's CAM or CPM is out of date before anyone else arrives."""
    return not held.sender or held.service_id == topics.SERVICES["denm"]


def _batches(items: Collection[T]) -> Iterator[list[T]]:
    listed = list(items)
    return (listed[start : start + BATCH] for start in range(0, len(listed), BATCH))


def _on_offer(ids: Collection[int]) -> set[int]:
    return {pk for batch in _batches(ids) for pk in inbox.held_by_id(batch)}


def for_areas() -> list[Held]:
    """All that are held, in the order of sending."""
    rows = Delivery.objects.filter(
        held=True, address__startswith=addresses.join(addresses.GEO, ""), service_id__in=topics.TYPES
    )
    return sorted(filter(is_for_area, map(Held.from_row, rows.values_list(*inbox.COLUMNS))))


def plan(deliveries: Sequence[Held], rights: Principal | None) -> list[Plan]:
    """Leaves out those that have ended. The topics of the others are stored when it returns."""
    live = _on_offer([held.id for held in deliveries])
    plans = [plan_one(held, rights) for held in deliveries if held.id in live]
    if retained := [each for each in plans if is_retained(each.held)]:
        _record(retained)
    return plans


def plan_one(held: Held, rights: Principal | None) -> Plan:
    """Works out the payload and the topics. For a circle, that takes no query."""
    if not (rights and rights.may_use(held.service_id)):
        return Plan(held, refusal=f"The client {settings.VAE_ITS_CLIENT} may not use this service")
    depth = settings.VAE_ITS_DEPTHS[topics.TYPES[held.service_id].upper()]
    try:
        payload = messages.payload_of(held)
        tiles = coverage.tiles(coverage.shape_of(held.geo_id), depth)
    except messages.Unfit as unfit:
        return Plan(held, refusal=str(unfit))
    return Plan(held, payload, [topics.at_tile(held, tile) for tile in tiles])


@transaction.atomic
def _record(plans: Sequence[Plan]) -> None:
    """They replace earlier plans, for a named area may have changed."""
    _end([each.held.id for each in plans])
    rows = [
        {"topic": topic, "delivery_id": held.id, "expires_at": datetime.fromtimestamp(held.until, UTC)}
        for held, _, own, _ in plans
        for topic in own
    ]
    again = "ON CONFLICT (topic) DO UPDATE SET delivery_id = excluded.delivery_id, cleared_at = NULL"
    bulk.insert(RetainedTopic, rows, again)


def _end(ids: Collection[int]) -> None:
    for batch in _batches(ids):
        RetainedTopic.objects.filter(delivery_id__in=batch).update(delivery_id=None)


def sweep(known: Collection[int], cleared: Collection[str]) -> tuple[set[int], list[str]]:
    """Notes what has been cleared. Returns the deliveries that have ended, and the topics to clear."""
    spent = RetainedTopic.objects.filter(delivery_id=None, cleared_at=None)
    for batch in _batches(cleared):
        spent.filter(topic__in=batch).update(cleared_at=timezone.now())
    stored = RetainedTopic.objects.exclude(delivery_id=None).values_list("delivery_id", flat=True).distinct()
    ids = {*known, *filter(None, stored)}
    _end(ended := ids - _on_offer(ids))
    return ended, list(spent.values_list("topic", flat=True))


def has_topics() -> bool:
    return RetainedTopic.objects.exists()


def note_retained(found: Collection[str]) -> None:
    """Those that we had cleared are to be cleared again."""
    for batch in _batches(found):
        RetainedTopic.objects.filter(topic__in=batch).exclude(cleared_at=None).update(cleared_at=None)


def purge_topics() -> int:
    old = Q(cleared_at__lt=ago(REMEMBERED)) | Q(expires_at__lt=ago(REMEMBERED))
    return delete_batch(RetainedTopic.objects.filter(old))
