"""Stores topic subscriptions. Many take as many statements as one. The caller holds the lock "topics"."""

from collections import Counter
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID, uuid4

from django.db import connection
from django.db.models import Count, OuterRef, QuerySet, Subquery
from django.utils import timezone

from apps.core.devices.services import groups
from apps.core.runtime.background import errands
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk, prepared, statements
from apps.core.sbi import problems
from apps.core.sbi.models import EndReason, Resource
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import RESOURCES, end, over_limit
from apps.msgin5g.registration.party import TOPIC, UE, Party
from apps.msgin5g.topics.models import Peering, TopicSubscription
from apps.msgin5g.topics.serializers import MAX_TOPICS


class Subscriber(NamedTuple):
    party: Party
    peer_id: int | None = None


class Request(NamedTuple):
    client_id: int
    subscriber: Subscriber
    topics: Sequence[str]
    granted: dict[str, str] = {}  # Attributes of the answer.
    expires_at: datetime | None = None


Key = tuple[Subscriber, str]  # With a topic.


def _resource(column: str) -> Subquery:
    """Reads a column of the parent row. With a join, stale statistics let a plan scan all live resources."""
    return Subquery(Resource.objects.filter(pk=OuterRef("pk")).values(column))


def unended(**lookup: Any) -> QuerySet[TopicSubscription]:
    """The subscriptions that have not ended, found through the indexes of their own table."""
    return (
        TopicSubscription.objects.filter(**lookup).alias(end=_resource("ended_at")).filter(end__isnull=True)
    )


@prepared.rows
def _existing(names: Collection[str], topics: Collection[str]) -> Any:
    rows = unended(subscriber__in=names, topic__in=topics).annotate(expiry=_resource("expires_at"))
    return rows.values_list("subscriber_type", "subscriber", "peer", "topic", "pk", "expiry")


@prepared.rows
def _counts(names: Collection[str]) -> Any:
    rows = unended(subscriber__in=names).values_list("subscriber_type", "subscriber", "peer")
    return rows.annotate(count=Count("topic"))


def store(requests: Sequence[Request]) -> list[Problem | None]:
    """Creates or renews all of a request's subscriptions, or refuses it with the problem in its place."""
    earlier = _living(requests)
    refusals = _judge(requests, earlier)
    latest = {
        (each.subscriber, topic): each
        for each, refusal in zip(requests, refusals, strict=True)
        if not refusal
        for topic in each.topics
    }
    renewed = [_row(earlier[key], key, each) for key, each in latest.items() if key in earlier]
    bulk.update(Resource, renewed, where=["id"])
    _create({key: each for key, each in latest.items() if key not in earlier})
    return refusals


def _keys(request: Request) -> set[Key]:
    return {(request.subscriber, topic) for topic in request.topics}


def _living(requests: Sequence[Request]) -> dict[Key, UUID]:
    """The subscriptions that these would renew. It ends the expired ones ahead of the sweep."""
    wanted = set().union(*map(_keys, requests))
    rows = _existing({each.party.name for each, _ in wanted}, {topic for _, topic in wanted})
    found, now = {}, timezone.now()
    for kind, name, peer_id, topic, pk, expires_at in rows:
        if (key := (Subscriber(Party(kind, name), peer_id), topic)) not in wanted:
            continue
        if expires_at and expires_at <= now:
            end(TopicSubscription.objects.get(pk=pk), EndReason.EXPIRED)
        else:
            found[key] = pk
    return found


def _judge(requests: Sequence[Request], earlier: Collection[Key]) -> list[Problem | None]:
    """Checks each request against its client's limit and its UE's, after those before it."""
    known, wanted = set(earlier), Counter[int]()
    for each in requests:
        wanted[each.client_id] += len(_keys(each) - known)
    # Asked for once, since a count of the stored rows would miss those of this batch.
    room = {client_id: count and RESOURCES.grant(client_id, count) for client_id, count in wanted.items()}
    ue_ids = {each.subscriber.party.name for each in requests if each.subscriber.party.kind == UE}
    held = Counter({Subscriber(Party(kind, name), peer): n for kind, name, peer, n in _counts(ue_ids)})
    refusals: list[Problem | None] = []
    for each in requests:
        new = _keys(each) - known
        if len(new) > room[each.client_id]:
            refusals.append(over_limit(RESOURCES, each.client_id))
        elif each.subscriber.party.kind == UE and held[each.subscriber] + len(new) > MAX_TOPICS:
            reason = f"would pass a UE's limit of {MAX_TOPICS}"
            refusals.append(problems.invalid("MANDATORY_IE_INCORRECT", {"/msgTopics": reason}))
        else:
            refusals.append(None)
            known |= new
            room[each.client_id] -= len(new)
            held[each.subscriber] += len(new)
    return refusals


def _row(pk: UUID, key: Key, request: Request) -> dict[str, Any]:
    subscriber, topic = key
    data = {"oriAddr": subscriber.party.address, "msgTopics": [topic]} | request.granted
    return {"id": pk, "client_id": request.client_id, "expires_at": request.expires_at, "data": data}


def _create(new: dict[Key, Request]) -> None:
    ids, kind = {key: uuid4() for key in new}, TopicSubscription._meta.label_lower
    bulk.insert(Resource, [_row(ids[key], key, each) | {"kind": kind} for key, each in new.items()])
    _insert_own_rows(ids)
    if ours := [(party, topic) for (party, peer_id), topic in new if not peer_id]:
        groups.follow_all(
            [(party.name, Party(TOPIC, topic).key) for party, topic in ours if party.kind == UE]
        )
        errands.mark_due(Peering.objects.all())


def _insert_own_rows(ids: dict[Key, UUID]) -> None:
    """Adds the rows of the child table, which neither `bulk` nor `bulk_create` can write."""
    columns = "resource_ptr_id, topic, subscriber_type, subscriber, peer_id"
    rows = [
        (statements.adapted(pk, connection), topic, party.kind, party.name, peer_id)
        for ((party, peer_id), topic), pk in ids.items()
    ]
    with connection.cursor() as cursor:
        for start in range(0, len(rows), BATCH):
            part = rows[start : start + BATCH]
            marks = ", ".join(["(%s, %s, %s, %s, %s)"] * len(part))
            insert = f"INSERT INTO {TopicSubscription._meta.db_table} ({columns}) VALUES {marks}"
            cursor.execute(insert, [value for row in part for value in row])
