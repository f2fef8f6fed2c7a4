"""The recipients of a group or topic message, and those of them that it has missed."""

from typing import Any, NamedTuple

import orjson
from django.db.models import Exists, OuterRef, QuerySet, Subquery

from apps.core.devices.models import Follower, Member, Receipt
from apps.core.outbox.models import Notification
from apps.msgin5g.delivery.models import Message
from apps.msgin5g.registration.party import AS, GROUP, UE, Party

NAMED = 20  # Of those that one message has missed.


class Miss(NamedTuple):
    party: Party
    cause: str


def devices_addressed(message: Message) -> QuerySet[Any]:
    if message.destination_type == GROUP:
        return Member.objects.filter(group__group_id=message.destination)
    return Follower.objects.filter(address=message.recipient.key, since__lte=message.created_at)


def missing(message: Message, silence: str, limit: int | None = None) -> tuple[int, list[Miss]]:
    """Counts and lists those that have not acknowledged it. `silence` is the cause if they gave none."""

    def unacknowledged(rows: QuerySet[Any], column: str) -> QuerySet[Any, Any]:
        answer = Receipt.objects.filter(delivery=message.delivery_id, ue_id=OuterRef(column))
        rows = rows.filter(~Exists(answer.filter(refusal=""))).order_by(column)
        return rows.values_list(column, Subquery(answer.values("refusal")))

    addressed = devices_addressed(message)
    copies = Notification.objects.filter(delivery_id=message.delivery_id).exclude(
        Exists(addressed.filter(ue_id=OuterRef("subject")))
    )
    others = [
        Miss(party, refusal or silence)
        for name, refusal in dict(unacknowledged(copies, "subject")).items()
        if (party := named if (named := Party.of_key(name)).kind == AS else message.recipient)
        != message.sender
    ]
    rows = unacknowledged(
        addressed.exclude(ue_id=message.origin) if message.origin_type == UE else addressed, "ue_id"
    )
    devices = [Miss(Party(UE, ue_id), refusal or silence) for ue_id, refusal in rows[:limit]]
    count = rows.count() if len(devices) == limit else len(devices)
    return len(others) + count, (others + devices)[:limit]


def record_missed(message: Message, count: int, misses: list[Miss]) -> None:
    """Keeps them with the message, since members change and answers are purged sooner."""
    first = orjson.dumps([(*party, cause[:1024]) for party, cause in misses[:NAMED]]).decode()
    Message.objects.filter(pk=message.pk).update(missed=count, first_missed=first)


def recorded_misses(message: Message) -> list[Miss]:
    return [
        Miss(Party(kind, name), cause) for kind, name, cause in orjson.loads(message.first_missed or "[]")
    ]


def erase_misses(ue_id: str) -> int:
    """Removes the device's name from the messages that missed it. It still counts as missed."""
    count = 0
    for message in Message.objects.filter(missed__gt=0, first_missed__contains=orjson.dumps(ue_id).decode()):
        misses = recorded_misses(message)
        if (others := [miss for miss in misses if miss.party != Party(UE, ue_id)]) != misses:
            record_missed(message, message.missed, others)
            count += 1
    return count
