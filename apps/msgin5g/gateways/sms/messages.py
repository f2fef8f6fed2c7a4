"""Between MSGin5G messages and SMS: numbers, receipts, and what devices send."""

import contextlib
import re
from typing import Any, NamedTuple
from uuid import uuid4

from django.conf import settings
from django.db import transaction

from apps.core.devices.models import Device
from apps.core.runtime.housekeeping import BATCH, ago, expiry
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.models import L3G, Parcel, SmsFragment, SmsPart
from apps.msgin5g.gateways.sms import coding
from apps.msgin5g.registration.party import AS, UE, Party

NUMBER_AS_ID = re.compile(r"(?:tel:\+|msisdn-|\+)([0-9]{5,15})")
FRAGMENT_LIFETIME = 600


class Outgoing(NamedTuple):
    source: str
    msisdn: str
    coding: int
    total: int
    unsent: dict[int, bytes]


def msisdn_of(ue_id: str) -> str:
    listed = Device.objects.filter(ue_id=ue_id).values_list("msisdn", flat=True).first()
    return listed or (match[1] if (match := NUMBER_AS_ID.fullmatch(ue_id)) else "")


def ue_of(number: str) -> str:
    digits = number.removeprefix("+")
    if not digits:
        return ""
    ids = Device.objects.values_list("ue_id", flat=True)
    named = ids.filter(ue_id__in=[prefix + digits for prefix in ("tel:+", "msisdn-", "+")])
    return ids.filter(msisdn=digits).exclude(msisdn="").first() or named.first() or ""


def _text(document: dict[str, Any]) -> str:
    if "delivSt" in document:
        return f"Not delivered: {document.get('failureCause', 'no reason given')}"[:160]
    return document.get("payload", "")


def require_sendable(document: dict[str, Any]) -> None:
    if not msisdn_of(document["destAddr"]["addr"]):
        raise Problem(404, "The gateway has no MSISDN for this UE.", "USER_NOT_FOUND")
    text, limit = _text(document), min(settings.VAE_SMS_MAX_PARTS, coding.MAX_PARTS)
    if len(text) > limit * 160 or len(coding.split(text)[1]) > limit:
        raise problems.invalid(
            "OPTIONAL_IE_INCORRECT", {"/payload": f"needs more than the limit of {limit} SMS"}
        )


def outgoing(parcel: Parcel) -> Outgoing:
    """An application server with a number of its own sends from that, so that replies find it."""
    data_coding, pieces = coding.split(_text(parcel.document))
    sender = Party.of(parcel.document["oriAddr"])
    own = (number for number, name in settings.VAE_SMS_ROUTES.items() if sender == (AS, name))
    sent = set(parcel.parts.values_list("number", flat=True))
    unsent = {number: piece for number, piece in enumerate(pieces, 1) if number not in sent}
    source = next(own, settings.VAE_SMS_SOURCE)
    return Outgoing(source, msisdn_of(parcel.ue_id), data_coding, len(pieces), unsent)


def submitted(parcel: Parcel, number: int, smsc_id: str) -> None:
    part = SmsPart(parcel=parcel, number=number, smsc_id=smsc_id.lower().lstrip("0"))
    SmsPart.objects.bulk_create([part], ignore_conflicts=True)


@transaction.atomic
def receipt(smsc_id: str, number: str, failure: str) -> None:
    """Success needs a receipt for every part."""
    name = smsc_id.lower().lstrip("0")
    names = [name]
    for base, form in ((10, "x"), (16, "d")):  # Some centres give the id in hex, and quote it in decimal.
        with contextlib.suppress(ValueError):
            names.append(format(int(name[:40], base), form))
    found = SmsPart.objects.filter(smsc_id__in=names).select_related("parcel").order_by("-pk")
    parts = [part for part in found if part.smsc_id == name] or [
        part for part in found if msisdn_of(part.parcel.ue_id) == number.removeprefix("+")
    ]
    for part in parts[:1]:
        SmsPart.objects.filter(pk=part.pk).update(delivered=not failure)
        total = len(coding.split(_text(part.parcel.document))[1])
        if failure or part.parcel.parts.filter(delivered=True).count() == total:
            parcels.conclude(part.parcel, failure)


@transaction.atomic
def incoming(source: str, to: str, data_coding: int, place: coding.Place | None, octets: bytes) -> bool:
    """False if no device has this number. A sender that we know hears of any failure by SMS."""
    if not (ue_id := ue_of(source)):
        return False
    if place and 0 < place.number <= place.total:
        whole = SmsFragment.objects.filter(msisdn=source, reference=place.reference, total=place.total)
        SmsFragment.objects.update_or_create(msisdn=source, **place._asdict(), defaults={"octets": octets})
        if whole.count() < place.total:
            return True
        octets = b"".join(whole.order_by("number").values_list("octets", flat=True))
        whole.delete()
    try:
        text = coding.decode(data_coding, octets)
    except ValueError:
        text = "\0"
    if "\0" in text:
        _refuse(ue_id, "It is not text")
        return True
    message: dict[str, Any] = {"payload": text, "delivStReqInd": True}
    if name := settings.VAE_SMS_ROUTES.get(to.removeprefix("+")):
        message["destAddr"] = Party(AS, name).address
    elif name := ue_of(to):
        message["destAddr"] = Party(UE, name).address
    parcels.from_device(L3G, ue_id, message)
    return True


def _refuse(ue_id: str, cause: str) -> None:
    parcels.keep(
        L3G, parcels.failure_report({"oriAddr": Party(UE, ue_id).address, "msgId": str(uuid4())}, cause)
    )


@expiry.step
def end_incomplete_sms() -> int:
    overdue = SmsFragment.objects.filter(at__lt=ago(FRAGMENT_LIFETIME))
    wholes = list(overdue.values("msisdn", "reference", "total").distinct()[:BATCH])
    for whole in wholes:
        with transaction.atomic():
            if SmsFragment.objects.filter(**whole).delete()[0] and (ue_id := ue_of(whole["msisdn"])):
                _refuse(ue_id, "Some of its parts did not arrive")
    return len(wholes)
