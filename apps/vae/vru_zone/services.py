from datetime import datetime
from typing import Any

from django.db import transaction
from django.utils import timezone

from apps.core.clients.principals import Principal
from apps.core.devices.services import area_events, mentions, states
from apps.core.outbox import subscribers
from apps.core.runtime.background import errands
from apps.core.sbi import areas, codec, problems
from apps.core.sbi.models import live
from apps.core.sbi.services import granted_expiry, require_identity, require_unchanged
from apps.vae.frames import frame_of
from apps.vae.vru_zone.models import VruZone, ZoneAnnouncement, ZoneFrame


def revise(principal: Principal, zone: VruZone, document: dict[str, Any], request: dict[str, Any]) -> None:
    """TS 23.286 clause 9.21.3. A new area is how a DYNAMIC zone moves."""
    require_identity(principal, document["requestorId"], "/requestorId")
    document = {"vruZoneId": zone.zone_id or str(zone.id)} | document
    require_unchanged(zone, document, "vruZoneId")
    areas.outline(document["areaOfInterest"], "/areaOfInterest")
    times = document.get("timeValidity", {})
    zone.zone_id, zone.expires_at = document["vruZoneId"], granted_expiry(times.get("endTime"))
    zone.starts_at = (
        times["startTime"] if "startTime" in times and times["startTime"] > timezone.now() else None
    )
    if zone.expires_at:
        document["timeValidity"] = times | {"endTime": zone.expires_at}
    if zone.starts_at and zone.expires_at and zone.expires_at <= zone.starts_at:
        reason = "lies beyond the longest lifetime that the operator allows"
        raise problems.invalid("OPTIONAL_IE_INCORRECT", {"/timeValidity/startTime": reason})
    subscribers.save(zone, codec.with_times_written(document), supported=0)
    if zone.starts_at:
        area_events.suspend(zone)
        states.withdraw(zone)
        errands.mark_due(VruZone.objects.filter(pk=zone.pk))
    else:
        _set_up(zone)


@transaction.atomic
def start(waiting: VruZone) -> datetime | None:
    zone = VruZone.objects.select_for_update().filter(live(), pk=waiting.pk).first()
    if zone and zone.starts_at and zone.starts_at <= timezone.now():
        zone.starts_at = None
        zone.save(update_fields=["starts_at"])
        _set_up(zone)
    return zone.starts_at if zone else None


def _set_up(zone: VruZone) -> None:
    data = zone.data
    ue_ids, ue_types = data.get("ueIdsList", []), data["vruZoneInfo"]["ueTypes"]
    area_events.watch(zone, areas.outline(data["areaOfInterest"]), ue_types=ue_types, ue_ids=ue_ids)
    frame = frame_of(
        "zone",
        zone,
        vruZoneId=zone.zone_id,
        vruZoneInfo=data["vruZoneInfo"],
        area=data["areaOfInterest"],
        supportedMsgs=data["vruAppReqs"].get("supportedMsgs"),
        qos=data["vruAppReqs"].get("appQosReq"),
        endTime=data.get("timeValidity", {}).get("endTime"),
    )
    states.publish(ZoneFrame, zone, frame, states.Target(in_area=True))
    # Only the link sees crossings, so V1-AE vehicles get the zone by name and find the border themselves.
    if ue_ids or zone.states.filter(kind=ZoneAnnouncement._meta.label_lower, active=True).exists():
        states.publish(ZoneAnnouncement, zone, frame, states.Target(ue_ids, over_http=bool(ue_ids)))


def erase(ue_id: str) -> int:
    return mentions.erase(VruZone, ue_id)
