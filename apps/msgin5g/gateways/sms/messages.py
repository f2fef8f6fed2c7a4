"""Between MSGin5G messages and SMS: what we send, what became of it, and what devices send."""

from itertools import groupby
from typing import Any, NamedTuple
from uuid import uuid4

from django.conf import settings
from django.db import transaction

from apps.core.runtime.background.housekeeping import BATCH, ago, only_if
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.bearers import advise
from apps.msgin5g.gateways.models import L3G, Parcel, SmsFragment, SmsPart, Stage
from apps.msgin5g.gateways.sms import addresses, coding, matching
from apps.msgin5g.gateways.sms.addresses import NUMBER_AS_ID, UNKNOWN, msisdn_of, ue_of  # noqa: F401
from apps.msgin5g.gateways.sms.receipts import Receipt
from apps.msgin5g.registration.party import AS, UE, Party

NO_NUMBER = "The gateway has no MSISDN for this UE."
FRAGMENT_LIFETIME = 600


class Outgoing(NamedTuple):
    source: str
    msisdn: str
    coding: int
    total: int
    unsent: dict[int, bytes]


def _text(document: dict[str, Any]) -> str:
    if "delivSt" in document:
        return f"Not delivered: {document.get('failureCause', 'no reason given')}"[:160]
    return document.get("payload", "")


def _split(document: dict[str, Any]) -> tuple[int, list[bytes]]:
    return coding.split(_text(document), settings.VAE_SMPP_ALPHABET)


def require_sendable(document: dict[str, Any]) -> None:
    if not msisdn_of(document["destAddr"]["addr"]):
        raise Problem(404, NO_NUMBER, "USER_NOT_FOUND")
    text, limit = _text(document), min(settings.VAE_SMS_MAX_PARTS, coding.MAX_PARTS)
    if len(text) > limit * 160 or len(_split(document)[1]) > limit:
        raise problems.invalid(
            "OPTIONAL_IE_INCORRECT", {"/payload": f"needs more than the limit of {limit} SMS"}
        )


def outgoing(parcel: Parcel) -> Outgoing:
    """An application server with a number of its own sends from that, so that replies find it."""
    data_coding, pieces = _split(parcel.document)
    sender = Party.of(parcel.document["oriAddr"])
    own = (number for number, name in settings.VAE_SMS_ROUTES.items() if sender == (AS, name))
    sent = set(parcel.parts.values_list("number", flat=True))
    unsent = {number: piece for number, piece in enumerate(pieces, 1) if number not in sent}
    source = next(own, settings.VAE_SMS_SOURCE)
    return Outgoing(source, msisdn_of(parcel.ue_id), data_coding, len(pieces), unsent)


def submitted(parcel: Parcel, number: int, smsc_id: str, msisdn: str = "") -> None:
    msisdn = msisdn or msisdn_of(parcel.ue_id)
    part = SmsPart(parcel=parcel, number=number, smsc_id=matching.plain(smsc_id), msisdn=msisdn)
    SmsPart.objects.bulk_create([part], ignore_conflicts=True)


@transaction.atomic
def receipt(
    smsc_id: str,
    number: str,
    failure: str,
    *,
    tagged_id: str = "",
    to: str = "",
    source_ton: int = UNKNOWN,
    to_ton: int = UNKNOWN,
) -> None:
    """Success needs a receipt for every part. `smsc_id` is from its text, and `tagged_id` from its TLV."""
    ends = [(number, source_ton), (to, to_ton)]
    for part, cause in matching.match(Receipt(smsc_id, tagged_id, failure), ends):
        SmsPart.objects.filter(pk=part.pk).update(delivered=not cause)
        if cause or _is_delivered(part.parcel):
            parcels.conclude(part.parcel, cause)


def _is_delivered(parcel: Parcel) -> bool:
    delivered = list(parcel.parts.values_list("delivered", flat=True))
    return all(delivered) and (
        parcel.stage == Stage.SENT or len(delivered) >= len(_split(parcel.document)[1])
    )


@transaction.atomic
def incoming(
    source: str,
    to: str,
    data_coding: int,
    place: coding.Place | None,
    octets: bytes,
    *,
    source_ton: int = UNKNOWN,
    to_ton: int = UNKNOWN,
) -> bool:
    """False unless one device has this number. A sender that we know hears of any failure by SMS."""
    msisdn, ue_id = addresses.device_at(source, source_ton)
    if not ue_id:
        hint = "" if settings.VAE_PHONE_REGION else " If it is in national form, set VAE_PHONE_REGION."
        advise(f"Rejected an SMS whose sender's number is not that of one device.{hint}")
        return False
    pieces = [(data_coding, octets)]
    if place and 0 < place.number <= place.total:
        sender = source if source == f"+{msisdn}" else msisdn
        if not (pieces := _join(sender, place, data_coding, octets)):
            return True
    try:
        text = "".join(_decode(*piece) for piece in pieces)
    except coding.Unreadable as cause:
        _refuse(ue_id, str(cause))
        return True
    except ValueError:
        text = "\0"
    if "\0" in text:
        _refuse(ue_id, "It is not text")
        return True
    message: dict[str, Any] = {"payload": text, "delivStReqInd": True}
    if name := addresses.route_of(to, to_ton):
        message["destAddr"] = Party(AS, name).address
    elif name := ue_of(to, to_ton):
        message["destAddr"] = Party(UE, name).address
    parcels.from_device(L3G, ue_id, message)
    return True


def _join(sender: str, place: coding.Place, data_coding: int, octets: bytes) -> list[tuple[int, bytes]]:
    """Empty until all parts are there. Then each run of parts in one coding, as a character may span two."""
    whole = SmsFragment.objects.filter(msisdn=sender, reference=place.reference, total=place.total)
    content = {"octets": octets, "data_coding": data_coding}
    SmsFragment.objects.update_or_create(msisdn=sender, **place._asdict(), defaults=content)
    if whole.count() < place.total:
        return []
    runs = groupby(
        whole.order_by("number"), lambda each: data_coding if each.data_coding is None else each.data_coding
    )
    pieces = [(each, b"".join(fragment.octets for fragment in run)) for each, run in runs]
    whole.delete()
    return pieces


def _decode(data_coding: int, octets: bytes) -> str:
    if coding.contradicts(data_coding, octets, settings.VAE_SMPP_ALPHABET):
        advise("An SMS with data_coding 0 is not in the alphabet that VAE_SMPP_ALPHABET names. Try latin-1.")
    return coding.decode(data_coding, octets, settings.VAE_SMPP_ALPHABET)


def _refuse(ue_id: str, cause: str) -> None:
    parcels.keep(
        L3G, parcels.failure_report({"oriAddr": Party(UE, ue_id).address, "msgId": str(uuid4())}, cause)
    )


@only_if(lambda cutoff: SmsFragment.objects.filter(at__lt=cutoff), FRAGMENT_LIFETIME)
def end_incomplete_sms() -> int:
    overdue = SmsFragment.objects.filter(at__lt=ago(FRAGMENT_LIFETIME))
    wholes = list(overdue.values("msisdn", "reference", "total").distinct()[:BATCH])
    for whole in wholes:
        with transaction.atomic():
            if SmsFragment.objects.filter(**whole).delete()[0] and (
                ue_id := ue_of(whole["msisdn"], addresses.INTERNATIONAL)
            ):
                _refuse(ue_id, "Some of its parts did not arrive")
    return len(wholes)
