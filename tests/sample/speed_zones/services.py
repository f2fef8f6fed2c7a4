from apps.core.devices.services import area_events, states
from apps.core.outbox import subscribers
from apps.core.outbox.services import notify
from apps.core.sbi import areas
from apps.core.sbi.models import live
from apps.core.sbi.problems import Problem
from tests.sample.speed_zones.models import SpeedLimit, Zone


def revise(principal, zone, document, request):
    zone.limit = document["limit"]
    subscribers.save(zone, document)
    area_events.watch(zone, areas.outline(document["geoArea"]), stale_after=document.get("staleAfter", 30))
    frame = {"type": "speedLimit", "zoneId": str(zone.pk), "limit": zone.limit}
    states.publish(SpeedLimit, zone, frame, states.Target(in_area=True))
    subscribers.send_test(zone, request)


def tell_of_crossings(crossings):
    zones = Zone.objects.in_bulk({each.resource_id for each in crossings})
    notify(*(_notice(zones[each.resource_id], each.ue_id, entered=each.entered) for each in crossings))


def pass_on_objection(sender, data):
    around = Zone.objects.filter(live(), states__holders__ue_id=sender.ue_id)
    if not (zone := next((each for each in around if str(each.pk) == data["zoneId"]), None)):
        raise Problem(404, "The vehicle is in no such zone.")
    notify(_notice(zone, sender.ue_id, objection=data["text"]))


def _notice(zone, ue_id, **news):
    return subscribers.notice(
        zone, "speed zone", {"resourceUri": zone.uri, "ueId": ue_id} | news, subject=ue_id
    )
