"""Finds the way to an address (TS 23.554 clause 8.7), and holds the message for it."""

import contextlib
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from django.conf import settings
from django.db import transaction
from django.db.models import Q
from django.dispatch import Signal
from django.utils import timezone

from apps.core.devices.models import VIA_GATEWAY, Delivery, Device, Group, Member
from apps.core.devices.services import deliveries, presence
from apps.core.outbox.egress import Refused
from apps.core.outbox.models import Priority, Remote
from apps.core.outbox.services import NOTIFICATIONS, notify
from apps.core.runtime.background import sweeps
from apps.core.runtime.database.locks import lock
from apps.core.sbi import codec, problems
from apps.core.sbi.models import EndReason, live
from apps.core.sbi.services import end_if_expired, granted_expiry, require_room
from apps.msgin5g.delivery import letters
from apps.msgin5g.delivery.answers import FAILED, STORED
from apps.msgin5g.delivery.letters import Letter
from apps.msgin5g.delivery.models import Message, MessageDelivery
from apps.msgin5g.registration import addresses, remotes
from apps.msgin5g.registration.models import ASRegistration
from apps.msgin5g.registration.party import AS, BC, GROUP, TOPIC, UE, Party
from apps.msgin5g.topics.models import PeerTopic, Topic, TopicSubscription

PRIORITIES = {"HIGH": Priority.HIGH, "MIDDLE": Priority.NORMAL, "LOW": Priority.LOW}
RELAY = "msgin5g.relay"
RELAY_BATCH = 50

kept_for_absent = Signal()  # Sent with `ue_id`, in the transaction that stores a message for it.


class Undeliverable(Exception):
    """Its text is the failureCause."""


class Way(NamedTuple):
    letter: Letter | None = None  # Without one, the link or the relay finds the recipients.
    absent: bool = False


def send(message: Message, document: dict[str, Any]) -> None:
    """Stores the message with its answer. The number of statements does not depend on that of recipients."""
    message.report_uri = "" if message.from_peer else _callable(document.get("notiUrl", ""))
    document = {name: value for name, value in document.items() if name not in ("notiUrl", "segInd")}
    stored = bool(message.report or document["stoAndFwInd"])
    try:
        way = _find(message, document)
        if way.absent and not stored:
            raise Undeliverable("The recipient is not connected, and store and forward was not asked for")
        delivery = _draft(message, document, stored)
        if not message.report:
            _require_room(message, way.letter)
    except Undeliverable as cause:
        message.status, message.cause = FAILED, str(cause)
    else:
        deliveries.hold(delivery)
        message.delivery, message.ends_at = delivery, max(message.ends_at, delivery.hold_until)
        message.status = STORED if way.absent else ""
        message.to_relay = message.destination_type in (GROUP, TOPIC)
        if way.letter:
            notice = way.letter.notice(delivery)
            notify(notice._replace(final=True) if message.report else notice)  # It outlives a revocation.
        elif message.to_relay:
            sweeps.start(RELAY)
        elif way.absent and not message.report:
            kept_for_absent.send(Message, ue_id=message.destination)
    message.save(force_insert=True)


def _callable(uri: str) -> str:
    """One that we may not call is no fault, since it was once ignored. Reports then go to the targetUri."""
    with contextlib.suppress(Refused):
        if uri:
            settings.VAE_EGRESS_ALLOW.check(uri)
        return uri
    return ""


def _report_uri(report: Message, client_id: int) -> str:
    """The notiUrl of the message that it is about, if that came from the client that now has the name."""
    sent = Message.objects.filter(
        msg_id=report.msg_id, origin=report.destination, origin_type=AS, report="", client=client_id
    )
    return sent.values_list("report_uri", flat=True).first() or ""


def _require_room(message: Message, letter: Letter | None) -> None:
    """A report needs none: it is owed for a message that had room."""
    require_room(deliveries.DELIVERIES, message.client_id)
    if letter and letter.registration and not NOTIFICATIONS.grant(owner := letter.registration.client_id):
        raise Undeliverable(f"The recipient's client {NOTIFICATIONS.refusal(owner)}")


def _find(message: Message, document: dict[str, Any]) -> Way:
    kind, name = recipient = message.recipient
    absent, route = False, ""
    if kind == UE:
        device = (
            Device.objects.filter(ue_id=name)
            .annotate(online=presence.online())
            .values_list("online", "route")
            .first()
        )
        if device in ((True, ""), (True, VIA_GATEWAY)):
            return Way()
        absent, route = device is not None, device[1] if device else ""
    elif kind == AS and (registration := addresses.registration_of(name) or _revoked_sender(message)):
        url = _report_uri(message, registration.client_id) if message.report else ""
        if not (url or registration.target_uri):
            raise Undeliverable("The application server has registered no targetUri")
        return Way(letters.to_application(registration, document, url))
    elif kind == BC:
        gateways = sorted(Remote.in_use(remotes.BG), key=lambda gateway: not gateway.serves)
        if gateway := next((each for each in gateways if not each.serves or each.is_serving(name)), None):
            return Way(letters.to_broadcast(gateway, document))
    elif (kind == GROUP and _has_group(message)) or (kind == TOPIC and _has_topic(message)):
        return Way()

    # A peer sends only what is meant for us. Passing that on could make a loop.
    if not message.from_peer and kind != TOPIC and (peer := addresses.serving(name)):
        return Way(letters.to_peer(peer, recipient.key, document))
    if route:
        raise Undeliverable("The recipient is reached over V1-AE, which cannot carry MSGin5G messages")
    if absent:
        return Way(absent=True)
    raise Undeliverable(
        "No broadcast gateway serves this area" if kind == BC else f"There is no such {kind} here"
    )


def _revoked_sender(report: Message) -> ASRegistration | None:
    """Finds the revoked registration that a report is for. It is still owed the outcomes of its messages."""
    if not report.report or addresses.serving(report.destination):
        return None
    last = ASRegistration.objects.filter(as_svc_id=report.destination).order_by("-created_at").first()
    return last if last and last.end_reason == EndReason.REVOKED else None


def _has_group(message: Message) -> bool:
    """A client's group takes messages from that client and from its members. Any other is open to all."""
    group = Group.objects.filter(live("resource__"), group_id=message.destination).first()
    if group is None or group.client_id in (None, message.client_id):
        return group is not None
    if message.origin_type == UE and group.members.filter(ue_id=message.origin).exists():
        return True
    raise problems.forbidden(
        "/destAddr", "names a group of another client, which the sender is not a member of"
    )


def _has_topic(message: Message) -> bool:
    end_if_expired(TopicSubscription.objects.filter(topic=message.destination))
    return Topic.objects.filter(name=message.destination).exists() or bool(_topic_peers(message))


def _draft(message: Message, document: dict[str, Any], stored: bool) -> MessageDelivery:
    now, to = timezone.now(), message.recipient.key
    many = message.destination_type in (GROUP, TOPIC)
    kind = MessageDelivery._meta.label_lower
    waiting = Delivery.objects.filter(address=to, held=True, transient=False, kind=kind)
    if not message.report and (stored or not many) and waiting[settings.VAE_STORE_CAP - 1 :].exists():
        raise Undeliverable(
            f"The recipient already has the limit of {settings.VAE_STORE_CAP} messages waiting"
        )
    until = _expiry(document, now) if stored else now + timedelta(seconds=settings.VAE_HOLD)
    return deliveries.draft(
        MessageDelivery,
        None,
        {"type": "report" if message.report else "message", **document},
        client_id=message.client_id,
        address=to,
        sender=message.origin if many and message.origin_type == UE else "",
        transient=many and not stored,
        priority=PRIORITIES[document.get("priority", "MIDDLE")],
        deadline=now + timedelta(milliseconds=document["latency"]) if "latency" in document else None,
        hold_until=until,
        expires_at=until,
    )


def _expiry(document: dict[str, Any], now: datetime) -> datetime:
    asked = document.get("stoAndFwParams", {}).get("exprTime")
    wish = codec.read_time(asked) if asked else now + timedelta(seconds=settings.VAE_STORE_LIFETIME)
    return granted_expiry(wish) or wish


def _topic_peers(message: Message) -> list[Remote]:
    """Those that subscribed to the topic, list it, or serve its domain."""
    if message.from_peer or not (peers := addresses.peers()):
        return []
    name = message.destination
    in_time = TopicSubscription.objects.filter(live(), topic=name, created_at__lte=message.created_at)
    subscribed = in_time.exclude(peer=None).values("peer")
    listing = PeerTopic.objects.filter(name=name).exclude(listed_at=None).values("peering__peer")
    ids = set(Remote.objects.filter(Q(pk__in=subscribed) | Q(pk__in=listing)).values_list("pk", flat=True))
    return [peer for peer in peers if peer.pk in ids or peer == addresses.serving(name, peers)]


@transaction.atomic
def relay() -> None:
    """Copies group and topic messages for the recipients that are no devices of ours."""
    lock(RELAY)  # One worker at a time keeps their order.
    waiting = list(Message.objects.filter(to_relay=True).order_by("pk")[:RELAY_BATCH])
    held = MessageDelivery.objects.filter(held=True).in_bulk([message.delivery_id for message in waiting])
    notices = []
    for message in waiting:
        if delivery := held.get(message.delivery_id):
            document = {name: value for name, value in delivery.content.items() if name != "type"}
            copies = _for_topic if message.destination_type == TOPIC else _for_group
            notices += [letter.notice(delivery) for letter in copies(message, document)]
    notify(*notices)
    Message.objects.filter(pk__in=[message.pk for message in waiting]).update(to_relay=False)


def _for_topic(message: Message, document: dict[str, Any]) -> list[Letter]:
    subscribers = TopicSubscription.objects.filter(
        live(), topic=message.destination, subscriber_type=AS, peer=None, created_at__lte=message.created_at
    )
    registrations = ASRegistration.objects.filter(live(), as_svc_id__in=subscribers.values("subscriber"))
    return [
        letters.to_application(registration, document)
        for registration in registrations
        if registration.target_uri and Party(AS, registration.as_svc_id) != message.sender
    ] + [
        letters.to_peer(peer, letters.peer_subject(peer, message.destination), document)
        for peer in _topic_peers(message)
    ]


def _for_group(message: Message, document: dict[str, Any]) -> list[Letter]:
    """A peer does not know our group, so it gets a message for each of its UEs among the members."""
    if message.from_peer or not (peers := addresses.peers()):
        return []
    here = Device.objects.filter(presence.online()).values("ue_id")
    members = Member.objects.filter(group__group_id=message.destination).exclude(ue_id__in=here)
    return [
        letters.to_peer(peer, ue_id, document | {"destAddr": Party(UE, ue_id).address})
        for ue_id in members.values_list("ue_id", flat=True)
        if Party(UE, ue_id) != message.sender and (peer := addresses.serving(ue_id, peers))
    ]
