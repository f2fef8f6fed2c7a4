"""Whether a geoId can reach anyone. Any name may be subscribed to, so a typing error is no error."""

import time
from typing import NamedTuple

from django.db import connection
from django.db.models import BooleanField
from django.db.models.expressions import RawSQL

from apps.core.devices.models import Device
from apps.core.geo import circles, quadkeys
from apps.core.geo.models import Area

CACHE_SIZE = 10_000
REST = 50  # An answer is kept for so many times the time that it took, since it may read every device.


class _Answer(NamedTuple):
    known: bool
    at: float
    took: float


_answers: dict[str, _Answer] = {}


def is_known(geo_id: str, max_age: float = 0) -> bool:
    """A yes may be a second old, and a no `max_age` seconds."""
    if not geo_id or quadkeys.is_tile(geo_id) or circles.named(geo_id):
        return True
    now, answer = time.monotonic(), _answers.get(geo_id)
    if not answer or now > answer.at + max(1 if answer.known else max_age, _rest(answer.took)):
        known = Area.objects.filter(geo_id=geo_id).exists() or _is_followed(geo_id)
        if len(_answers) >= CACHE_SIZE:
            _answers.clear()
        answer = _answers[geo_id] = _Answer(known, now, time.monotonic() - now)
    return answer.known


def _rest(took: float) -> float:
    return REST * took if took > 0.1 else 0


def _is_followed(geo_id: str) -> bool:
    if connection.features.supports_json_field_contains:
        return Device.objects.filter(geo_ids__contains=[geo_id]).exists()
    has_it = RawSQL("EXISTS (SELECT 1 FROM json_each(geo_ids) WHERE value = %s)", [geo_id], BooleanField())
    return Device.objects.filter(has_it).exists()
