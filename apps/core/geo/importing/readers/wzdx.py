"""The road events of a Work Zone Data Exchange feed, versions 2 to 4.2."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from django.utils import timezone

from apps.core.geo.importing.job import ROAD_EVENT_BUFFER, Feature, Job, quoted
from apps.core.geo.importing.keys import respelled
from apps.core.geo.importing.naming import chosen_id, text_of
from apps.core.geo.importing.naming import subject as subject_of
from apps.core.geo.importing.parts import Parts, parts_of

OVER = {"completed", "cancelled", "canceled"}
_HEADERS = ("road_event_feed_info", "feed_info")  # The second is from 4.1.
_KEYS = (
    "core_details",
    "event_type",
    "data_source_id",
    "device_type",
    "road_event_id",
    "event_status",
    "end_date",
)


def is_feed(collection: dict[str, Any], job: Job) -> bool:
    found = not respelled(collection, _HEADERS).keys().isdisjoint(_HEADERS)
    job.feed |= found
    return found


def _core(feature: Feature) -> dict[str, Any]:
    """Gathers an event's properties under their standard names. Version 4 moved some into core_details."""
    properties = respelled(feature.properties, _KEYS)
    core = properties.get("core_details")
    return respelled(core, _KEYS) | properties if isinstance(core, dict) else properties


def is_event(feature: Feature, in_feed: bool) -> bool:
    """A device feed has the same header, and programs that filter a feed drop it."""
    core = _core(feature)
    return "device_type" not in core if in_feed else {"event_type", "data_source_id"} <= core.keys()


def unless_ended(feature: Feature, job: Job) -> Iterator[Feature]:
    job.feed = feature.road_event = True
    job.events += 1
    feature.number, feature.properties = job.events, _core(feature)
    geo_id = text_of(feature.id) or text_of(feature.properties.get("road_event_id"))
    subject = f"Road event {feature.number} ({quoted(geo_id)})"
    try:
        over = _ending(feature.properties)
    except (ValueError, OverflowError):
        over, end = "", feature.properties["end_date"]
        job.warnings.append(f"{subject} has the end_date {quoted(end)}, which is no date. It counts as open.")
    if over:
        job.ended.append((job.options.id_prefix or "") + (chosen_id(feature, job) or geo_id))
        job.skipped.append(f"{subject} {over}.")  # No fault of the file, so also under --strict.
        return
    feature.geometry = partial(_path, feature.geometry)
    yield feature


def _ending(properties: dict[str, Any]) -> str:
    """Says how an event has ended, if it has."""
    status, end = str(properties.get("event_status")).strip().lower(), properties.get("end_date")
    if status in OVER:
        return f"is {status}"
    return f"ended at {end}" if end and _moment(end) <= timezone.now() else ""


def warn_of_ended(features: list[Feature], job: Job) -> None:
    """Names what looks ended outside a feed, as in one that was saved as a shapefile or KML."""
    ended = []
    for feature in features:
        with suppress(ValueError, OverflowError):
            if not feature.road_event and (over := _ending(_core(feature))):
                ended.append((feature, over))
    if ended:
        (first, over), more = ended[0], f", and {len(ended) - 1:,} more have ended" * (len(ended) > 1)
        job.warnings.append(
            f"{subject_of(first, job)} {over}{more}. Only a WZDx feed's events are skipped for that."
        )


def _moment(value: Any) -> datetime:
    text = str(value).strip().upper()
    moment = datetime.fromisoformat(text) + timedelta(days=len(text) <= 10)  # A day counts to its end.
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _path(geometry: Any) -> Parts:
    """A MultiPoint is the start and the end of the event, with the road between them."""
    parts = parts_of(geometry() if callable(geometry) else geometry)
    return Parts(parts.kind, parts.polygons, parts.lines + parts.points)


def conclude(job: Job) -> None:
    metres = job.options.buffer or ROAD_EVENT_BUFFER
    note = f"This is a WZDx feed. Each road event is a corridor of {metres:g} m to each side."
    if job.events and note not in job.notes:
        job.notes.append(note)
