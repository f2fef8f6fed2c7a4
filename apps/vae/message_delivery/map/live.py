"""The deliveries that are held for an area, as far as they are in view."""

from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any

import shapely
from django.apps import apps
from django.db.models import Count, Q, QuerySet
from django.utils import timezone
from shapely.geometry import mapping

from apps.console.maps import MAX_SHAPES, WORLD, View
from apps.core.devices import addresses, wording
from apps.core.devices.models import Delivery, Receipt
from apps.core.geo import circles, quadkeys
from apps.core.geo.models import Area
from apps.core.runtime.adminkit import page_url
from apps.vae.message_delivery.models import DownlinkMessageDelivery, RelayedMessage, SentDenm

MODELS = (DownlinkMessageDelivery, RelayedMessage)
DESCRIBED = 30  # Each costs a read of its payload and a count of its receipts.

Box = tuple[float, float, float, float]


def permitted(user: Any, action: str) -> list[str]:
    """The kinds that this user may view or change."""
    metas = (model._meta for model in MODELS)
    return [
        meta.label_lower for meta in metas if user.has_perm(f"{meta.app_label}.{action}_{meta.model_name}")
    ]


def hazards(kinds: Collection[str]) -> QuerySet[Delivery]:
    """Not what a vehicle relays for a moment, and not the DENM that ends an event."""
    # SQLite uses no index for a prefix, so a range narrows it, which holds in any collation.
    to_area = Q(address__range=("geo", "gep"), address__startswith=addresses.address(geo_id=""))
    lasting = Q(sender="") | Q(frame__contains='"expires":')
    on_offer = Q(held=True, hold_until__gt=timezone.now(), client__enabled=True)
    terminations = SentDenm.objects.filter(terminates=True).values("delivery_id")
    return Delivery.objects.filter(to_area, on_offer, lasting, kind__in=kinds).exclude(pk__in=terminations)


def in_view(user: Any, opened: Collection[int], view: View) -> dict[str, Any]:
    """The newest, with `details` for the very newest and for those that the user has opened."""
    rows = hazards(permitted(user, "view"))
    named = _names(rows)
    found = _within(view, rows, named)
    drawn = found[:MAX_SHAPES]
    shapes = _shapes(view, {geo_id for _, geo_id, _ in drawn})
    shown = [(pk, geo_id) for pk, geo_id, _ in drawn if geo_id in shapes]
    described = Delivery.objects.filter(
        pk__in=[*(pk for pk, _ in shown[:DESCRIBED]), *(pk for pk in opened if pk in named)]
    )
    return {
        "count": len(found) - len(drawn) + len(shown),
        "hazards": shown,
        "shapes": list(shapes.items()),
        "details": _details(described, permitted(user, "change")),
    }


def around_newest(user: Any) -> View | None:
    rows = hazards(permitted(user, "view"))
    for _, geo_id, box in _within(WORLD, rows, _names(rows))[:1]:
        if box[2] - box[0] >= 360 and not _own_box(geo_id):  # The antimeridian may have cut it.
            parts = shapely.get_parts(Area.objects.get(geo_id=geo_id).shape)
            return View(*max(parts, key=shapely.area).bounds)
        return View(*box)
    return None


@lru_cache(maxsize=100_000)
def _own_box(geo_id: str) -> Box | None:
    """Of what needs no row: a circle or a tile."""
    if circle := circles.named(geo_id):
        return circle.bounds
    return quadkeys.bounds(geo_id) if quadkeys.is_tile(geo_id) else None


def _names(rows: QuerySet[Delivery]) -> dict[int, str]:
    """A circle's place is only in its name, so all the names are read, and nothing else."""
    return dict(rows.values_list("pk", "geo_id"))


def _within(view: View, rows: QuerySet[Delivery], named: dict[int, str]) -> list[tuple[int, str, Box]]:
    """The newest first."""
    boxes = {geo_id: _own_box(geo_id) for geo_id in named.values()}
    if None in boxes.values():
        near = Area.objects.filter(view.overlaps(*View._fields), geo_id__in=rows.values("geo_id"))
        boxes |= {row[0]: row[1:] for row in near.values_list("geo_id", *View._fields)}
    seen = {geo_id: box for geo_id, box in boxes.items() if box and view.shift(*box) is not None}
    return sorted(
        ((pk, geo_id, seen[geo_id]) for pk, geo_id in named.items() if geo_id in seen), reverse=True
    )


def _shapes(view: View, geo_ids: Collection[str]) -> dict[str, dict[str, Any]]:
    """GeoJSON geometries. A circle is a point with a `radius`."""
    shapes: dict[str, dict[str, Any]] = {}
    for geo_id in geo_ids:
        if circle := circles.named(geo_id):
            centre = circle.lon + (view.shift(*circle.bounds) or 0), circle.lat
            shapes[geo_id] = {"type": "Point", "coordinates": centre, "radius": circle.radius}
        elif box := _own_box(geo_id):
            shapes[geo_id] = mapping(view.outline(shapely.box(*box)))
    for area in Area.objects.filter(geo_id__in=[each for each in geo_ids if each not in shapes]):
        outline = view.outline(area.shape)
        if any(view.shift(*box) is not None for box in shapely.bounds(shapely.get_parts(outline))):
            shapes[area.geo_id] = mapping(outline)
    return shapes


def _details(rows: QuerySet[Delivery], may_withdraw: Iterable[str]) -> list[dict[str, Any]]:
    found, now = list(rows.select_related("client").defer("data")), timezone.now()
    acknowledged = Receipt.objects.filter(delivery__in=[each.pk for each in found], refusal="")
    counts = dict(acknowledged.values_list("delivery").annotate(Count("pk")))
    return [
        {
            "id": each.pk,
            "says": wording.says(each),
            "service": each.service_id,
            "sender": each.sender or str(each.client),
            "secondsLeft": max(round((each.hold_until - now).total_seconds()), 0),
            "vehicles": counts.get(each.pk, 0),
            "url": page_url(apps.get_model(each.kind), each.pk),
            "mayWithdraw": each.kind in may_withdraw,
        }
        for each in found
    ]
