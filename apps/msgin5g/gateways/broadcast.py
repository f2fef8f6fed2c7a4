"""The broadcast gateway. Its bearer is our device link."""

from collections.abc import Collection, Iterable
from typing import Any

from django.db import transaction
from django.db.models import Q

from apps.core.devices.addresses import address
from apps.core.devices.models import Receipt, Result
from apps.core.devices.services import deliveries
from apps.core.outbox.services import Notice, notify
from apps.core.runtime.background.errands import after
from apps.msgin5g.delivery.routing import PRIORITIES
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.models import BG, BroadcastDelivery, Parcel, Stage
from apps.msgin5g.registration.party import GROUP, TOPIC, UE, Party

HOLD = 10.0  # Seconds for the devices that are connected to answer.


def destination(document: dict[str, Any]) -> Party:
    if "destAddr" in document:
        return Party.of(document["destAddr"])
    return (
        Party(GROUP, document["grpSrvId"]) if "grpSrvId" in document else Party(TOPIC, document["msgTopic"])
    )


def send(client_id: int, document: dict[str, Any]) -> None:
    if not (parcel := parcels.keep(BG, document, stage=Stage.SENT)):
        return
    to, sender, until = destination(document), Party.of(document["oriAddr"]), after(HOLD)
    area = "" if to.kind in (GROUP, TOPIC) else to.name
    topic = Party(TOPIC, document["msgTopic"]).key if "msgTopic" in document else ""
    delivery = deliveries.draft(
        BroadcastDelivery,
        None,
        {"type": "message", "stoAndFwInd": False, **document},
        client_id=client_id,
        address=topic or address(group_id=document.get("grpSrvId", ""), geo_id=area),
        geo_id=area,
        # Any sender opens a client's group: the server has decided who may address it.
        sender=sender.name if sender.kind == UE else sender.key,
        transient=True,
        priority=PRIORITIES[document.get("priority", "MIDDLE")],
        hold_until=until,
        expires_at=until,
    )
    deliveries.hold(delivery)
    Parcel.objects.filter(pk=parcel.pk).update(delivery=delivery)


@transaction.atomic
def relay_report(document: dict[str, Any], in_flight: Collection[int], **_: Any) -> bool:
    """Passes a device's report on to the server, if it is about a broadcast that the device was sent."""
    ue_id = document["oriAddr"]["addr"]
    for parcel in Parcel.objects.filter(gateway=BG, msg_id=document["msgId"]):
        receipt = Receipt.objects.filter(Q(delivery=parcel.delivery_id, ue_id=ue_id))
        if parcel.document["oriAddr"] == document["destAddr"] and (
            parcel.delivery_id in in_flight or receipt
        ):
            notify(*parcels.to_server(BG, document))
            return True
    return False


def report_silence(settled: list[BroadcastDelivery]) -> Iterable[Notice]:
    """Devices report their own success. We report that nobody got it."""
    for delivery in settled:
        own = Parcel.objects.filter(delivery=delivery)
        own.update(
            stage=Stage.DONE if delivery.result == Result.SUCCESS else Stage.FAILED, problem=delivery.reason
        )
        for parcel in own.filter(stage=Stage.FAILED):
            if parcel.wants_report:
                yield from parcels.to_server(BG, parcels.failure_report(parcel.document, delivery.reason))
