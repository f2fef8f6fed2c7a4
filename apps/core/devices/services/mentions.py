"""Erases a device's name from an API's documents, wherever an attribute's name says that it holds ueIds."""

import re
from typing import Any
from xml.sax.saxutils import escape

import orjson
from django.db.models import JSONField, Q

from apps.core.devices.models import Delivery, State
from apps.core.devices.services.erasure import ERASED
from apps.core.outbox.models import Notification
from apps.core.sbi.models import EndReason, Resource
from apps.core.sbi.services import end

HOLDS_IDS = re.compile("ue_?ids?(list)?$", re.IGNORECASE)


def erase(model: type[Resource], ue_id: str) -> int:
    """For an app's erasure step. A resource that has the device as its `ueId` is revoked."""
    kind, quoted, count = model._meta.label_lower, orjson.dumps(ue_id).decode(), 0
    columns = [field.attname for field in model._meta.concrete_fields if isinstance(field, JSONField)]
    for row in list(model._default_manager.values("pk", *columns)):
        if (cleaned := _without(row, ue_id)) != row:
            if f'"ueId":{quoted}' in orjson.dumps(row["data"]).decode():
                end(Resource.objects.get(pk=row["pk"]), EndReason.REVOKED)
            count += model._default_manager.filter(pk=cleaned.pop("pk")).update(**cleaned)
    for pk, frame in list(State.objects.filter(resource__kind=kind).values_list("pk", "frame")):
        if (cleaned := _without(frame, ue_id)) != frame:
            count += State.objects.filter(pk=pk).update(frame=cleaned)
    frames = Delivery.objects.filter(resource__kind=kind, frame__contains=quoted)
    for pk, data in list(frames.values_list("pk", "data")):
        cleaned = _without(data, ue_id)
        count += Delivery.objects.filter(pk=pk).update(data=cleaned, frame=orjson.dumps(cleaned).decode())
    in_xml = f">{escape(ue_id)}<"
    named = Q(body__contains=quoted) | Q(body__contains=in_xml)
    for pk, body in list(Notification.objects.filter(named, resource__kind=kind).values_list("pk", "body")):
        if body.startswith("<"):
            body = body.replace(in_xml, f">{ERASED}<")
        else:
            body = orjson.dumps(_without(orjson.loads(body), ue_id)).decode()
        count += Notification.objects.filter(pk=pk).update(body=body)
    return count


def _without(value: Any, ue_id: str, name: str = "") -> Any:
    """A list's entry that is about the device goes as a whole, since it may say where that was."""
    if isinstance(value, dict):
        return {key: _without(inner, ue_id, key) for key, inner in value.items()}
    if isinstance(value, list):
        return [_without(inner, ue_id, name) for inner in value if not _is_about(inner, ue_id)]
    return ERASED if value == ue_id and HOLDS_IDS.search(name) else value


def _is_about(entry: Any, ue_id: str) -> bool:
    return isinstance(entry, dict) and any(v == ue_id and HOLDS_IDS.search(k) for k, v in entry.items())
