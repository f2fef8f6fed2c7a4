"""The gateways' operations. Each returns once the message is stored."""

from typing import Any

import orjson
from django.conf import settings
from django.db import transaction
from django.db.models import Q

from apps.core.clients.principals import Principal
from apps.core.devices.models import Delivery, Device
from apps.core.devices.services import erasure
from apps.core.outbox.models import Notification
from apps.core.outbox.services import notify, remove
from apps.core.runtime.database.locks import lock
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.msgin5g.delivery import reassembly
from apps.msgin5g.delivery.answers import Ack
from apps.msgin5g.delivery.models import SegmentSet
from apps.msgin5g.delivery.serializers import SUCCESS
from apps.msgin5g.gateways import broadcast, parcels
from apps.msgin5g.gateways.models import BG, L3G, Parcel, SmsFragment, Stage, missing_setting
from apps.msgin5g.gateways.sms import messages
from apps.msgin5g.registration.party import UE


def require_server(principal: Principal, gateway: str) -> None:
    server = parcels.server_for(gateway)
    if not server:
        raise Problem(404, "This gateway is not configured here.", "RESOURCE_URI_STRUCTURE_NOT_FOUND")
    if server.caller_id != principal.client_id:
        raise Problem(403, "Only the MSGin5G server that this gateway works for may call it.")
    if name := missing_setting(gateway):
        raise problems.unavailable(f"The gateway's operator has not set {name}.")


@transaction.atomic
def deliver_message(principal: Principal, gateway: str, document: dict[str, Any]) -> None:
    """MSGG_L3GDelivery_GTDelivery and its like (TS 29.538 clauses 6.2.2.2, 6.3.2.2 and 6.4.2.2)."""

    def deliver(whole: dict[str, Any]) -> Ack:
        if gateway == BG:
            broadcast.send(principal.client_id, whole)
        else:
            _keep(gateway, whole)
        return Ack()

    if not document.get("segInd"):
        deliver({name: value for name, value in document.items() if name != "segInd"})
        return
    key = parcels.key_of(gateway, document)
    lock(key)
    addressed = {"destAddr": broadcast.destination(document).address} | document
    if cause := reassembly.add(principal.client_id, key, addressed, deliver, gateway).cause:
        raise problems.invalid("OPTIONAL_IE_INCORRECT", {"/segParams": f"cannot be used: {cause}"})


@transaction.atomic
def deliver_report(principal: Principal, gateway: str, document: dict[str, Any]) -> None:
    """MSGG_L3GDelivery_GTDeliveryReport and its like (clauses 6.2.2.3 and 6.3.2.3)."""
    if document["destAddr"]["addrType"] != UE:
        raise problems.invalid("MANDATORY_IE_INCORRECT", {"/destAddr/addrType": "must be UE"})
    if gateway == L3G and document["delivSt"] == SUCCESS:
        parcels.keep(gateway, document, stage=Stage.DONE)  # Not worth an SMS.
    else:
        _keep(gateway, document)


def _keep(gateway: str, document: dict[str, Any]) -> None:
    if gateway == L3G:
        messages.require_sendable(document)
    waiting = Parcel.objects.filter(ue_id=document["destAddr"]["addr"], stage=Stage.WAITING, upward=False)
    if waiting[settings.VAE_STORE_CAP - 1 :].exists():
        detail = f"The recipient already has the limit of {settings.VAE_STORE_CAP} messages waiting."
        raise Problem(429, detail, "NF_CONGESTION_RISK", headers={"Retry-After": "30"})
    parcels.keep(gateway, document)


def report_incomplete(collection: SegmentSet, cause: str, **_: Any) -> None:
    message = {"oriAddr": collection.sender.address, "msgId": collection.msg_id}
    reporter = collection.sender if collection.gateway == BG else collection.recipient
    notify(*parcels.to_server(collection.gateway, parcels.report_on(message, reporter.address, cause)))


def erase_parcels(ue_id: str) -> int:
    stored = Device.objects.filter(ue_id=ue_id).values_list("msisdn", flat=True)
    own_numbers = {*stored, messages.msisdn_of(ue_id)} - {""}
    numbers = [prefix + number for number in own_numbers for prefix in ("", "+")]
    named = [
        Q((f"document__{end}__addrType", UE), (f"document__{end}__addr", ue_id))
        for end in ("oriAddr", "destAddr")
    ]
    own = Parcel.objects.filter(Q(ue_id=ue_id) | named[0] | named[1])
    passed_on = Notification.objects.filter(kind__in=(parcels.UPWARD, parcels.REPORTED)).exclude(
        ended_at=None
    )
    # SQLite's match ignores letter case.
    text = f'"addr":{orjson.dumps(ue_id).decode()}'
    remove(
        passed_on.filter(pk__in=[row.pk for row in passed_on.filter(body__contains=text) if text in row.body])
    )
    count = erasure.remove_deliveries(Delivery.objects.filter(pk__in=own.values("delivery")))
    return count + erasure.remove(own, SmsFragment.objects.filter(msisdn__in=numbers))
