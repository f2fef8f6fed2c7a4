from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from django.db import transaction
from django.db.models import QuerySet

from apps.core.clients.models import Role
from apps.core.clients.principals import Principal
from apps.core.devices.services import erasure, groups
from apps.core.outbox import services as outbox
from apps.core.outbox import subscribers
from apps.core.outbox.models import Remote
from apps.core.runtime.background import errands
from apps.core.runtime.database.locks import lock
from apps.core.sbi import features, problems
from apps.core.sbi.models import EndReason, live
from apps.core.sbi.services import (
    RESOURCES,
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
from apps.msgin5g.topics.serializers import MAX_TOPICS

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
    return TopicSubscription.objects.filter(
        subscriber_type=party.kind, subscriber=party.name, peer=peer, ended_at=None
    )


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


@transaction.atomic
def _subscribe(
    client_id: int,
    party: Party,
    peer: Remote | None,
    names: Sequence[str],
    granted: dict[str, str],
    expires_at: datetime | None,
) -> None:
    lock("topics")
    earlier = {each.topic: each for each in end_if_expired(_own(party, peer).filter(topic__in=names))}
    require_room(RESOURCES, client_id, len(set(names) - earlier.keys()))
    for name in dict.fromkeys(names):
        subscription = earlier.get(name) or TopicSubscription(
            topic=name, subscriber_type=party.kind, subscriber=party.name, peer=peer
        )
        subscription.client_id, subscription.expires_at = client_id, expires_at
        subscription.data = {"oriAddr": party.address, "msgTopics": [name]} | granted
        subscription.save()
        if party.kind == UE and not peer and name not in earlier:
            groups.follow(party.name, Party(TOPIC, name).key)
    if party.kind == UE and _own(party, peer).count() > MAX_TOPICS:
        raise problems.invalid(
            "MANDATORY_IE_INCORRECT", {"/msgTopics": f"would pass a UE's limit of {MAX_TOPICS}"}
        )
    created = [name for name in dict.fromkeys(names) if Topic.objects.get_or_create(name=name)[1]]
    _announce(created, "CREATED", TopicListSubscription.objects.filter(live()))
    if not peer and earlier.keys() != set(names):
        errands.mark_due(Peering.objects.all())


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
    if not TopicSubscription.objects.filter(topic=name, ended_at=None).exists():
        Topic.objects.filter(name=name).delete()
        _announce([name], "DELETED", TopicListSubscription.objects.filter(live()))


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
