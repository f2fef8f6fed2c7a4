from collections.abc import Iterable
from datetime import datetime
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Q
from django.dispatch import Signal
from django.utils import timezone

from apps.core.clients.models import Role
from apps.core.clients.principals import Principal
from apps.core.devices.addresses import is_to_many
from apps.core.devices.models import Receipt, Result
from apps.core.outbox.models import Notification
from apps.core.outbox.services import Notice
from apps.core.runtime.background.housekeeping import BATCH, ago, delete_batch, only_if
from apps.core.runtime.database.locks import lock
from apps.core.sbi import codec, problems
from apps.msgin5g.delivery import letters, reassembly, recipients, routing
from apps.msgin5g.delivery.answers import REUSED, Ack, digest, fingerprint
from apps.msgin5g.delivery.erasure import owed_reports, remove_messages
from apps.msgin5g.delivery.models import Message, MessageDelivery, SegmentSet
from apps.msgin5g.delivery.serializers import FAILURE
from apps.msgin5g.registration import addresses
from apps.msgin5g.registration.party import AS, BC, GROUP, TOPIC, UE, Party

# Sent with `document` and `in_flight`, for a report on the link. A receiver that takes it returns true.
reported_by_device = Signal()
# Sent with `collection` and `cause`, for segments that one of our gateways could not join.
gateway_set_failed = Signal()


@transaction.atomic
def deliver_message(principal: Principal, document: dict[str, Any]) -> Ack:
    """MSGs_MSGDelivery_ASODelivery and _UEODelivery (TS 29.538 clauses 5.3.2.2 and 5.3.2.4)."""
    sender, from_peer = Party.of(document["oriAddr"]), principal.role == Role.PEER
    addresses.require_own(principal, sender)
    # A peer sends one copy of a group's message for each member here, all under one msgId.
    key = digest(sender, document["msgId"], Party.of(document["destAddr"]) if from_peer else None)
    lock(key)

    def deliver(whole: dict[str, Any]) -> Ack:
        return _once(
            key,
            principal.client_id,
            whole,
            from_peer=from_peer,
            wants_report=whole.get("delivStReqInd", False),
        )

    return (
        reassembly.add(principal.client_id, key, document, deliver)
        if document.get("segInd")
        else deliver(document)
    )


def _once(key: str, client_id: int, document: dict[str, Any], **columns: Any) -> Ack:
    if earlier := Message.objects.filter(key=key).first():
        return earlier.ack if _is_repeat(earlier, document) else REUSED
    message = Message(key=key, **Message.columns(client_id, document), **columns)
    routing.send(message, codec.with_times_written(document))
    return message.ack


def _is_repeat(earlier: Message, document: dict[str, Any]) -> bool:
    if earlier.report or not earlier.delivery_id:  # The key has said it all, or our answer was a refusal.
        return earlier.recipient == Party.of(document["destAddr"])
    held = MessageDelivery.objects.filter(pk=earlier.delivery_id).first()
    return held is not None and fingerprint(held.content) == fingerprint(document)


@transaction.atomic
def deliver_report(principal: Principal, document: dict[str, Any]) -> Ack:
    """MSGs_MSGDelivery_ASODeliveryReport and _UEODeliveryReport (clauses 5.3.2.3 and 5.3.2.5)."""
    reporter, sender = Party.of(document["oriAddr"]), Party.of(document["destAddr"])
    messages = Message.objects.filter(
        msg_id=document["msgId"],
        origin=sender.name,
        origin_type=sender.kind,
        report="",
        delivery__isnull=False,
    )
    if reporter == sender and principal.role == Role.GATEWAY and document["delivSt"] == FAILURE:
        # A broadcast that reached nobody has no recipient to report in the name of.
        addresses.require_broadcaster(principal)
        messages = messages.filter(destination_type=BC)
    else:
        addresses.require_own(principal, reporter)
    if not any(_was_recipient(message, reporter, principal) for message in messages):
        raise problems.forbidden("/msgId", "names no message from destAddr that was sent to oriAddr")
    until = max(message.ends_at for message in messages)
    return _report(principal.client_id, document, until, from_peer=principal.role == Role.PEER)


def _report(client_id: int, document: dict[str, Any], until: datetime, from_peer: bool = False) -> Ack:
    """Sends a report. Its record is kept for as long as that of its message, which ends at `until`."""
    key = digest(
        *(Party.of(document[name]) for name in ("oriAddr", "destAddr")),
        document["msgId"],
        document["delivSt"],
    )
    lock(key)
    said = {
        "report": document["delivSt"],
        "report_cause": document.get("failureCause", "").replace("\0", " "),
    }
    return _once(key, client_id, document, from_peer=from_peer, ends_at=max(until, timezone.now()), **said)


def _was_recipient(message: Message, party: Party, principal: Principal) -> bool:
    if message.destination_type == BC:
        return principal.role in (Role.GATEWAY, Role.PEER)
    if message.destination_type not in (GROUP, TOPIC) or party == message.sender:
        return party == message.recipient
    subjects = [party.name if party.kind == UE else party.key]
    if principal.role == Role.PEER and (peer := addresses.calling_peer(principal, party.name)):
        subjects += [letters.peer_subject(peer, message.destination), message.recipient.key]
    return (
        (party.kind == UE and recipients.devices_addressed(message).filter(ue_id=party.name).exists())
        or Receipt.objects.filter(delivery=message.delivery_id, ue_id__in=subjects).exists()
        or Notification.objects.filter(delivery_id=message.delivery_id, subject__in=subjects).exists()
    )


def report_failures(settled: list[MessageDelivery]) -> Iterable[Notice]:
    """Success is for the recipient to report. A failure report is a delivery too, so there are no notices."""
    by_id = {each.pk: each for each in settled if each.result == Result.FAIL or is_to_many(each.address)}
    concerned = Q(wants_report=True) | Q(destination_type__in=(GROUP, TOPIC))
    for message in Message.objects.filter(concerned, delivery__in=by_id).order_by("pk"):
        if message.is_to_many:
            _report_missed(message)
        else:
            _report_failure(message, message.recipient, by_id[message.delivery_id or 0].reason)
    return ()


def _report_missed(message: Message) -> None:
    end = "it was withdrawn" if message.ends_at > timezone.now() else "the hold ended"
    limit = None if message.wants_report else recipients.NAMED
    count, misses = recipients.missing(message, f"It had not acknowledged it when {end}", limit)
    for party, cause in misses if message.wants_report else ():
        _report_failure(message, party, cause)
    if count:
        recipients.record_missed(message, count, misses)


def _report_failure(message: Message | SegmentSet, missed: Party, cause: str) -> None:
    """Only a UE or an AS can be a report's originator. For any other address, the sender stands in."""
    reporter = missed if missed.kind in (UE, AS) else message.sender
    report = {"oriAddr": reporter.address, "destAddr": message.sender.address, "msgId": message.msg_id}
    _report(message.client_id, report | {"delivSt": FAILURE, "failureCause": cause[:1024]}, message.ends_at)


def erase_messages(ue_id: str) -> int:
    """The reports that are still owed go out in their senders' own names."""
    owed = owed_reports(ue_id)
    count = remove_messages(ue_id)
    for message, outcome in owed:
        names = {"oriAddr": message.sender.address, "destAddr": message.sender.address}
        _report(message.client_id, names | {"msgId": message.msg_id} | outcome, message.ends_at)
    return count


@only_if(lambda now: SegmentSet.objects.filter(is_open=True, ends_at__lt=now))
def end_incomplete_sets() -> int:
    overdue = SegmentSet.objects.filter(is_open=True, ends_at__lt=timezone.now())
    ids = list(overdue.values_list("pk", flat=True)[:BATCH])
    for pk in ids:
        with transaction.atomic():
            for collection in overdue.select_for_update().filter(pk=pk):
                cause = f"Only {collection.count} of {collection.total or 'its'} segments arrived in time"
                reassembly.close(collection, cause)
                if collection.gateway:
                    gateway_set_failed.send(None, collection=collection, cause=cause)
                else:
                    _report_failure(collection, collection.recipient, cause)
    return len(ids)


def purge_messages() -> int:
    return delete_batch(Message.objects.filter(ends_at__lt=ago(settings.VAE_RETENTION)))


def purge_segment_sets() -> int:
    return delete_batch(SegmentSet.objects.filter(is_open=False, ends_at__lt=ago(settings.VAE_RETENTION)))
