"""What all gateways do: keep a message until its bearer has it, and tell its sender what became of it."""

from collections.abc import Iterable
from typing import Any
from uuid import uuid4

import orjson
from django.conf import settings
from django.db import transaction
from django.db.models import Exists, OuterRef, QuerySet
from django.utils import timezone

from apps.core.outbox.http import Answer
from apps.core.outbox.models import Remote
from apps.core.outbox.outcomes import Outcome, Style
from apps.core.outbox.services import Notice, notify
from apps.core.runtime.background.errands import after
from apps.core.runtime.background.housekeeping import BATCH, ago, delete_batch, only_if
from apps.core.runtime.database.locks import lock
from apps.core.runtime.processes import wakeups
from apps.msgin5g.delivery.answers import FAILED, digest
from apps.msgin5g.delivery.models import REPORT, UE_MESSAGE
from apps.msgin5g.delivery.serializers import FAILURE, SUCCESS
from apps.msgin5g.gateways.models import BG, OPEN, WAKEUP, Parcel, Stage
from apps.msgin5g.registration import remotes
from apps.msgin5g.registration.party import AS, UE, Party

UPWARD, REPORTED = "gateway message", "gateway report"  # In the outbox.


def server_for(gateway: str) -> Remote | None:
    """The MSGin5G server that this gateway works for. Without one, the gateway is off."""
    servers = Remote.in_use(remotes.SERVER)
    return next((server for server in servers if not server.serves or server.is_serving(gateway)), None)


def key_of(gateway: str, document: dict[str, Any]) -> str:
    names = ("oriAddr", "destAddr", "msgId", "delivSt", "grpSrvId", "msgTopic")
    return digest(
        gateway, *(Party.of(v) if isinstance(v := document.get(name), dict) else v for name in names)
    )


def keep(gateway: str, document: dict[str, Any], upward: bool = False, **columns: Any) -> Parcel | None:
    """None for a repeat. Call it in a transaction."""
    key = key_of(gateway, document) + "^" * upward
    lock(key)
    if Parcel.objects.filter(key=key).exists():
        return None
    wakeups.wake(WAKEUP)
    return Parcel.objects.create(
        key=key,
        gateway=gateway,
        upward=upward,
        ue_id="" if gateway == BG else document["oriAddr" if upward else "destAddr"]["addr"],
        msg_id=document["msgId"],
        document=document,
        expires_at=after(settings.VAE_GATEWAY_LIFETIME),
        **columns,
    )


def due(gateway: str, limit: int) -> list[Parcel]:
    """At most one for each device, which keeps their order."""
    waiting = Parcel.objects.filter(gateway=gateway, stage=Stage.WAITING, upward=False)
    earlier = waiting.filter(ue_id=OuterRef("ue_id"), pk__lt=OuterRef("pk"))
    now = timezone.now()
    return list(
        waiting.filter(~Exists(earlier), retry_at__lte=now, expires_at__gt=now).order_by("pk")[:limit]
    )


def postpone(parcel: Parcel, problem: str, seconds: float) -> None:
    Parcel.objects.filter(pk=parcel.pk, stage=Stage.WAITING).update(problem=problem, retry_at=after(seconds))


def handed_on(parcel: Parcel) -> None:
    stage = Stage.SENT if parcel.wants_report else Stage.DONE
    Parcel.objects.filter(pk=parcel.pk, stage=Stage.WAITING).update(stage=stage, problem="", repeat_at=None)


@transaction.atomic
def conclude(parcel: Parcel, failure: str = "") -> None:
    """Ends it, once, and reports to a sender that asked."""
    stage = Stage.FAILED if failure else Stage.DONE
    if not Parcel.objects.filter(OPEN, pk=parcel.pk).update(stage=stage, problem=failure):
        return
    if parcel.upward and failure:
        keep(parcel.gateway, failure_report(parcel.document, failure))
    elif parcel.wants_report and not parcel.upward:
        report = report_on(parcel.document, parcel.document["destAddr"], failure)
        notify(*to_server(parcel.gateway, report))


def report_on(message: dict[str, Any], reporter: dict[str, str], failure: str) -> dict[str, Any]:
    outcome = {"delivSt": FAILURE, "failureCause": failure[:1024]} if failure else {"delivSt": SUCCESS}
    return {"oriAddr": reporter, "destAddr": message["oriAddr"], "msgId": message["msgId"], **outcome}


def failure_report(message: dict[str, Any], cause: str) -> dict[str, Any]:
    """In its sender's own name, as the server writes one for an address that cannot report."""
    return report_on(message, message["oriAddr"], cause)


def to_server(gateway: str, document: dict[str, Any]) -> Iterable[Notice]:
    if (server := server_for(gateway)) and server.caller_id:
        path, kind = (REPORT, REPORTED) if "delivSt" in document else (UE_MESSAGE, UPWARD)
        body, until = orjson.dumps(document).decode(), after(settings.VAE_GATEWAY_LIFETIME)
        subject = document["oriAddr"]["addr"]
        yield Notice(server.caller_id, server.url(path), kind, body, until, subject=subject, final=True)


@transaction.atomic
def from_device(gateway: str, ue_id: str, message: dict[str, Any]) -> None:
    """deliver-ue-message (TS 29.538 clause 5.3.2.4). Without a destAddr, it answers the last sender."""
    defaults = {"msgId": str(uuid4()), "stoAndFwInd": True, "destAddr": _usual_recipient(gateway, ue_id)}
    document = defaults | message | {"oriAddr": Party(UE, ue_id).address}
    if parcel := keep(gateway, document, upward=True):
        if document["destAddr"]:
            notify(*to_server(gateway, document))
        else:
            conclude(parcel, "It names no recipient")


def _usual_recipient(gateway: str, ue_id: str) -> dict[str, str] | None:
    if last := received_by(gateway, ue_id).first():
        return last.document["oriAddr"]
    return Party(AS, settings.VAE_GATEWAY_DEFAULT_AS).address if settings.VAE_GATEWAY_DEFAULT_AS else None


def received_by(gateway: str, ue_id: str) -> QuerySet[Parcel]:
    """The messages for it, the newest first."""
    messages = Parcel.objects.filter(gateway=gateway, ue_id=ue_id, upward=False)
    return messages.exclude(document__has_key="delivSt").order_by("-pk")


def answered(outcomes: list[Outcome]) -> None:
    for outcome in outcomes:
        document, ack = orjson.loads(outcome.job.body), Answer(0, {}, outcome.body).document
        refusal = (
            str(ack.get("failureCause") or FAILED).replace("\0", " ") if ack.get("status") == FAILED else ""
        )
        for parcel in Parcel.objects.filter(upward=True, ue_id=outcome.job.subject, msg_id=document["msgId"]):
            conclude(parcel, refusal if outcome.sent else outcome.result)


UPWARD_STYLE = Style(answered=answered)


@only_if(lambda now: Parcel.objects.filter(OPEN, expires_at__lt=now))
def end_overdue_parcels() -> int:
    overdue = list(Parcel.objects.filter(OPEN, expires_at__lt=timezone.now()).exclude(gateway=BG)[:BATCH])
    for parcel in overdue:
        sent = parcel.stage == Stage.SENT
        cause = (
            "It was sent, but its delivery was not confirmed in time"
            if sent
            else "It could not be sent in time"
        )
        conclude(parcel, ": ".join(filter(None, [cause, parcel.problem])))
    return len(overdue)


def purge_parcels() -> int:
    return delete_batch(Parcel.objects.filter(expires_at__lt=ago(settings.VAE_RETENTION)))
