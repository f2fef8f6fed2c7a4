"""Follows a peer's topic list, and subscribes there, in our own name, to what our subscribers want."""

import contextlib
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Min
from django.utils import timezone

from apps.core.outbox import remotes
from apps.core.outbox.http import Answer, Failure
from apps.core.outbox.outcomes import backoff
from apps.core.runtime.background import errands
from apps.core.sbi import codec
from apps.core.sbi.models import live
from apps.core.sbi.problems import Problem
from apps.msgin5g.registration.addresses import domain
from apps.msgin5g.registration.party import AS, Party
from apps.msgin5g.topics.models import (
    LIST_CALLBACKS,
    LIST_SUBSCRIPTIONS,
    SUBSCRIBE,
    UNSUBSCRIBE,
    Peering,
    PeerTopic,
    TopicSubscription,
)

AT_ONCE = 100


def reconcile(peering: Peering) -> datetime | None:
    try:
        if peering.peer.enabled:
            _follow_list(peering)
        _follow_topics(peering)
        if not peering.peer.enabled:
            _leave(peering)
            return None
    except Failure as failure:
        Peering.objects.filter(pk=peering.pk).update(problem=str(failure), failures=peering.failures + 1)
        # What we hold at a disabled peer runs out by itself.
        return errands.after(backoff(2 ** min(peering.failures, 10), 0)) if peering.peer.enabled else None
    Peering.objects.filter(pk=peering.pk).update(problem="", failures=0)
    return min(filter(None, [peering.renew_at, peering.topics.aggregate(first=Min("renew_at"))["first"]]))


def _post_as_ourselves(peering: Peering, path: str, body: dict[str, Any]) -> Answer:
    """A server has no address type of its own, and AS is the nearest."""
    ourselves = {"oriAddr": Party(AS, settings.VAE_SERVER_ID).address}
    return remotes.call(peering.peer, "POST", path, ourselves | body)


def _lease(peering: Peering, path: str, body: dict[str, Any]) -> tuple[Answer, datetime]:
    """Returns when to renew: after half of what was granted."""
    asked = errands.after(settings.VAE_PEER_LEASE)
    answer = _post_as_ourselves(peering, path, body | {"exprTime": codec.write_time(asked)})
    with contextlib.suppress(ValueError):
        asked = min(asked, codec.read_time(str(answer.document.get("exprTime"))))
    return answer, timezone.now() + max((asked - timezone.now()) / 2, timedelta(seconds=0.5))


def _follow_list(peering: Peering) -> None:
    started = timezone.now()
    if peering.renew_at and peering.renew_at > started:
        return
    body = {
        "destAddr": Party(AS, peering.peer.api_root).address,
        "notificationURI": f"{settings.VAE_API_ROOT}{LIST_CALLBACKS}/{peering.secret}",
    }
    answer, peering.renew_at = _lease(peering, LIST_SUBSCRIPTIONS, body)
    location = answer.headers.get("Location", "").rpartition("/")[2]
    with transaction.atomic():
        if (
            location != peering.location
        ):  # A new subscription: we have missed changes, and it may have lost ours.
            peering.topics.filter(listed_at__lt=started).update(listed_at=None)
            peering.topics.exclude(renew_at=None).update(renew_at=started)
        peering.location = location
        peering.save(update_fields=["location", "renew_at"])


def _follow_topics(peering: Peering) -> None:
    """Only our own subscribers count, so that two servers cannot keep a topic alive for each other."""
    ours = TopicSubscription.objects.filter(live(), peer=None).values_list("topic", flat=True).distinct()
    listed = set(peering.topics.exclude(listed_at=None).values_list("name", flat=True))
    peer = peering.peer
    wanted = {name for name in ours if peer.enabled and (name in listed or peer.is_serving(domain(name)))}
    held = dict(peering.topics.exclude(renew_at=None).values_list("name", "renew_at"))
    due = sorted(name for name in wanted if (held.get(name) or timezone.now()) <= timezone.now())
    for start in range(0, len(due), AT_ONCE):
        _, renew_at = _lease(peering, SUBSCRIBE, {"msgTopics": due[start : start + AT_ONCE]})
        _set(peering, due[start : start + AT_ONCE], renew_at=renew_at)
    surplus = sorted(held.keys() - wanted)
    for start in range(0, len(surplus), AT_ONCE):
        _post_as_ourselves(peering, UNSUBSCRIBE, {"msgTopics": surplus[start : start + AT_ONCE]})
        _set(peering, surplus[start : start + AT_ONCE], renew_at=None)
    peering.topics.filter(listed_at=None, renew_at=None).delete()


def _set(peering: Peering, names: list[str], **values: datetime | None) -> None:
    PeerTopic.objects.bulk_create(
        [PeerTopic(peering=peering, name=name, **values) for name in sorted(names)],
        batch_size=500,
        update_conflicts=True,
        unique_fields=["peering", "name"],
        update_fields=list(values),
    )


def _leave(peering: Peering) -> None:
    if peering.location:
        remotes.start_call(peering.peer, "DELETE", f"{LIST_SUBSCRIPTIONS}/{peering.location}").result()
    peering.topics.all().delete()
    Peering.objects.filter(pk=peering.pk).update(location="", renew_at=None, problem="")


@transaction.atomic
def notified(secret: str, notification: dict[str, Any]) -> None:
    """TS 29.538 clause 5.4.2.4. Only the peer knows the secret, which is what authenticates it."""
    peering = Peering.objects.filter(secret=secret, peer__enabled=True).first()
    if peering is None:
        raise Problem(404, "We have no such subscription.", "SUBSCRIPTION_NOT_FOUND")
    latest = {change["msgTopic"]: change["updateStat"] for change in notification["msgTopics"]}
    for status, listed_at in (("CREATED", timezone.now()), ("DELETED", None)):
        _set(peering, [name for name in latest if latest[name] == status], listed_at=listed_at)
    errands.mark_due(Peering.objects.filter(pk=peering.pk))
