from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from apps.core.clients.models import Role
from apps.core.clients.principals import Principal
from apps.core.devices.services import erasure, groups
from apps.core.outbox import services as outbox
from apps.core.outbox import subscribers
from apps.core.outbox.models import Remote
from apps.core.runtime.background import errands
from apps.core.runtime.database import bulk, prepared, statements
from apps.core.runtime.database.locks import lock
from apps.core.sbi import features, problems
from apps.core.sbi.models import EndReason, live
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import (
    end,
    end_if_expired,
    require_identity,
    require_room,
    save,
    with_expiry,
)
from apps.msgin5g.registration import addresses, remotes
from apps.msgin5g.registration.models import ASRegistration
from apps.msgin5g.registration.party import AS, TOPIC, UE, Party
from apps.msgin5g.topics.models import Peering, Topic, TopicListSubscription, TopicSubscription
from apps.msgin5g.topics.subscriptions import Request, Subscriber, store, unended

PER_NOTIFICATION = 500


def _subscriber(principal: Principal, document: dict[str, Any]) -> tuple[Party, Remote | None]:
    party = Party.of(document["oriAddr"])
    if principal.role == Role.PEER:
        if peer := addresses.calling_peer(principal, party.name):
            return party, peer
        raise problems.forbidden(
            "/oriAddr", "is no peer that the operator has entered, so we cannot reach it"
        )
    if document.get("untyped") and principal.role != Role.APP:
        party = party._replace(kind=UE)
    if party.kind not in (UE, AS):
        raise problems.invalid("MANDATORY_IE_INCORRECT", {"/oriAddr/addrType": "must be UE or AS"})
    addresses.require_own(principal, party)
    return party, None


def _own(party: Party, peer: Remote | None) -> QuerySet[TopicSubscription]:
    return unended(subscriber_type=party.kind, subscriber=party.name, peer=peer)


def subscribe(principal: Principal, document: dict[str, Any]) -> dict[str, Any]:
    """MSGs_TopiclistEvent_SubscribeMSGTopic (TS 29.538 clause 5.4.2.5). A repeat renews."""
    party, peer = _subscriber(principal, document)
    document, expires_at = with_expiry(document, "exprTime")
    granted = {"exprTime": document["exprTime"]} if expires_at else {}
    _subscribe(principal.client_id, party, peer, document["msgTopics"], granted, expires_at)
    return {"subStat": "SUBSCRIBED"} | granted


def unsubscribe(principal: Principal, document: dict[str, Any]) -> None:
    """MSGs_TopiclistEvent_UnsubscribeMSGTopic (clause 5.4.2.6)."""
    _end_all(_own(*_subscriber(principal, document)).filter(topic__in=document["msgTopics"]))


def set_for_device(client_id: int, ue_id: str, topic: str, wanted: bool) -> None:
    if wanted:
        _subscribe(client_id, Party(UE, ue_id), None, [topic], {}, None)
    else:
        _end_all(_own(Party(UE, ue_id), None).filter(topic=topic))


def set_for_devices(wishes: Sequence[tuple[int, str, str, bool]]) -> list[Problem | None]:
    """Does `set_for_device` with each tuple. The subscriptions among them share one transaction."""
    requests = [
        Request(client_id, Subscriber(Party(UE, ue_id)), [topic])
        for client_id, ue_id, topic, wanted in wishes
        if wanted
    ]
    refusals = iter(_subscribe_all(requests) if requests else ())
    for client_id, ue_id, topic, wanted in wishes:
        if not wanted:
            set_for_device(client_id, ue_id, topic, wanted)
    return [next(refusals) if wanted else None for *_, wanted in wishes]


def _subscribe(
    client_id: int,
    party: Party,
    peer: Remote | None,
    names: Sequence[str],
    granted: dict[str, str],
    expires_at: datetime | None,
) -> None:
    subscriber = Subscriber(party, peer.pk if peer else None)
    [refusal] = _subscribe_all([Request(client_id, subscriber, names, granted, expires_at)])
    if refusal:
        raise refusal


@transaction.atomic
@statements.together()
def _subscribe_all(requests: Sequence[Request]) -> list[Problem | None]:
    lock("topics")
    refusals = store(requests)
    granted = (each for each, refusal in zip(requests, refusals, strict=True) if not refusal)
    names = dict.fromkeys(name for each in granted for name in each.topics)
    rows = bulk.insert(Topic, [{"name": name} for name in names], "ON CONFLICT DO NOTHING", "name")
    if created := {name for (name,) in rows}:
        _announce([name for name in names if name in created], "CREATED", _list_subscriptions())
    return refusals


def _list_subscriptions() -> list[TopicListSubscription]:
    return _living_lists(timezone.now())


_living_lists = prepared.rows(
    lambda now: TopicListSubscription.objects.filter(
        live(now=now), kind=TopicListSubscription._meta.label_lower
    )
)


@transaction.atomic
def _end_all(subscriptions: QuerySet[TopicSubscription]) -> None:
    lock("topics")
    for subscription in subscriptions:
        end(subscription, EndReason.DELETED)


def leave_topic(subscription: TopicSubscription) -> None:
    lock("topics")
    name = subscription.topic
    if not subscription.peer_id:
        errands.mark_due(Peering.objects.all())
        if subscription.subscriber_type == UE:
            groups.unfollow(subscription.subscriber, Party(TOPIC, name).key)
    # A follower is quicker to find, since ended subscriptions are kept and it is not.
    if not groups.is_followed(Party(TOPIC, name).key) and not unended(topic=name).exists():
        Topic.objects.filter(name=name).delete()
        _announce([name], "DELETED", _list_subscriptions())


def leave_all_topics(registration: ASRegistration) -> None:
    _end_all(_own(Party(AS, registration.as_svc_id), None))


def erase_subscriptions(ue_id: str) -> int:
    own = TopicSubscription.objects.filter(subscriber_type=UE, subscriber=ue_id)
    _end_all(own.filter(ended_at=None))
    return erasure.remove(own)


@transaction.atomic
def subscribe_to_list(principal: Principal, document: dict[str, Any]) -> TopicListSubscription:
    """MSGs_TopiclistEvent_SubscribeMSGTopiclist (clause 5.4.2.2). A repeat renews and lists again."""
    name = document["oriAddr"]["addr"]
    if principal.role != Role.PEER or not addresses.calling_peer(principal, name):
        require_identity(principal, name, "/oriAddr")
    lock("topics")  # So that no change falls between the list and the subscription.
    own = end_if_expired(TopicListSubscription.objects.filter(client=principal.client_id, subscriber=name))
    subscription = own.select_for_update().first() or TopicListSubscription(
        client_id=principal.client_id, subscriber=name
    )
    old_uri = subscription.data.get("notificationURI")
    subscription.data, subscription.expires_at = with_expiry(features.negotiate(document, 0), "exprTime")
    require_room(outbox.NOTIFICATIONS, principal.client_id)
    save(subscription)
    if old_uri:
        outbox.redirect(subscription, old_uri, document["notificationURI"])
    _announce(list(Topic.objects.order_by("name").values_list("name", flat=True)), "CREATED", [subscription])
    return subscription


def _announce(names: list[str], status: str, subscriptions: Iterable[TopicListSubscription]) -> None:
    """MSGs_TopiclistEvent_NotifyMSGTopiclist (clause 5.4.2.4)."""
    changes = [{"msgTopic": name, "updateStat": status} for name in names]
    outbox.notify(
        *(
            subscribers.notice(
                subscription,
                "topic list",
                {"msgTopics": changes[start : start + PER_NOTIFICATION]},
                url=subscription.data["notificationURI"],
            )
            for start in range(0, len(changes), PER_NOTIFICATION)
            for subscription in subscriptions
        )
    )


def follow_peer(instance: Remote, **_: Any) -> None:
    if instance.kind == remotes.PEER:
        Peering.objects.update_or_create(peer=instance, defaults={"renew_at": None, "failures": 0})
        errands.mark_due(Peering.objects.filter(peer=instance))
