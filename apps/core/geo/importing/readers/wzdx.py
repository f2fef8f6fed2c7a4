"""The road events of a Work Zone Data Exchange feed, versions 2 to 4.2."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from django.utils import timezone

from apps.core.geo.importing.job import ROAD_EVENT_BUFFER, Feature, Job, quoted
from apps.core.geo.importing.naming import text_of
from apps.core.geo.importing.parts import Parts, parts_of

OVER = {"completed", "cancelled", "canceled"}


def is_feed(collection: dict[str, Any], job: Job) -> bool:
    found = "road_event_feed_info" in collection or "feed_info" in collection  # The second is from 4.1.
    job.feed |= found
    return found


def _core(feature: Feature) -> dict[str, Any]:
    """Version 4 moved these out of the properties."""
    core = feature.properties.get("core_details")
    return core if isinstance(core, dict) else feature.properties


def is_event(feature: Feature, in_feed: bool) -> bool:
    """A device feed has the same header, and programs that filter a feed drop it."""
    core = _core(feature)
    return "device_type" not in core if in_feed else {"event_type", "data_source_id"} <= core.keys()


def unless_ended(feature: Feature, job: Job) -> Iterator[Feature]:
    job.feed = feature.road_event = True
    job.events += 1
    feature.number = job.events
    geo_id = text_of(feature.id) or text_of(feature.properties.get("road_event_id"))
    subject = f"Road event {feature.number} ({quoted(geo_id)})"
    status, end = str(feature.properties.get("event_status")).lower(), feature.properties.get("end_date")
    over = f"is {status}" if status in OVER else ""
    try:
        if end and not over and _moment(end) <= timezone.now():
            over = f"ended at {end}"
    except (ValueError, OverflowError):
        job.warnings.append(f"{subject} has the end_date {quoted(end)}, which is no date. It counts as open.")
    if over:
        job.ended.append(geo_id)
        job.skipped.append(f"{subject} {over}.")  # No fault of the file, so also under --strict.
        return
    feature.geometry = partial(_path, feature.geometry)
    feature.properties = _core(feature) | feature.properties
    yield feature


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
