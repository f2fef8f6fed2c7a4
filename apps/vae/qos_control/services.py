from collections import defaultdict
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.utils import timezone

from apps.core.clients.principals import Principal
from apps.core.devices.services import erasure, groups, mentions, presence, states, targets
from apps.core.outbox import services as outbox
from apps.core.outbox import subscribers
from apps.core.outbox.services import Notice
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk
from apps.core.runtime.processes import changes
from apps.vae.app_requirement import levels
from apps.vae.frames import frame_of
from apps.vae.qos_control import proposals
from apps.vae.qos_control.models import WATCHED, AdaptationFrame, QosSubscription, WatchedLink

# The columns that a review writes. `measured` is the link's.
JUDGED = ("id", "reported", "earlier", "differs_since", "is_lower", "accepted", "undone_at", "sent", "raised")


def revise(
    principal: Principal, subscription: QosSubscription, document: dict[str, Any], request: dict[str, Any]
) -> None:
    """TS 23.286 clause 9.20.3. With no 5G core to subscribe at, we watch our own link to each target."""
    groups.require_targets(principal, document["subscTarget"], "/subscTarget")
    before = subscription.data
    subscribers.save(subscription, document, supported=0)
    if not before:
        states.publish(AdaptationFrame, subscription, frame_of("adaptation", subscription), states.Target())
    for suffix in proposals.SUFFIXES if before else ():
        outbox.redirect(
            subscription, *(proposals.url(each["notifUri"], suffix) for each in (before, document))
        )


def review(subscriptions: list[QosSubscription]) -> None:
    """Clause 9.20.4."""
    found = targets.find([targets.Search(each, each.target) for each in subscriptions])
    routes = dict(presence.among(set().union(*found), presence.online(), "route"))
    links = defaultdict(list)
    for link in WatchedLink.objects.filter(subscription__in=subscriptions).order_by("ue_id"):
        links[link.subscription_id].append(link)
    notices, new = [], []
    for each, ue_ids in zip(subscriptions, found, strict=True):
        # A device that is reached over HTTP has no link that we could measure.
        is_connected = {ue_id: ue_id in routes for ue_id in ue_ids if not routes.get(ue_id)}
        notices += _review(each, links[each.pk], is_connected)
        unwatched = is_connected.keys() - {link.ue_id for link in links[each.pk]}
        new += [{"subscription_id": each.pk, "ue_id": ue_id} for ue_id in unwatched if is_connected[ue_id]]
    bulk.insert(WatchedLink, new)
    changes.announce(WATCHED, *[""] * bool(new))
    outbox.notify(*notices)


def _review(
    subscription: QosSubscription, links: list[WatchedLink], is_connected: dict[str, bool]
) -> list[Notice]:
    now, before = timezone.now(), [_judged(link) for link in links]
    moved = [
        link
        for link in links
        if link.ue_id in is_connected and _follow(link, link.measured if is_connected[link.ue_id] else 0, now)
    ]
    for link in links:
        if link.ue_id not in is_connected or link.reported >= (link.undone_at or 0):
            link.accepted = link.undone_at = None
    adapted = {link.ue_id: link.service_id for link in links if link.accepted is not None}
    due = [link for link in links if link.accepted != link.sent]
    raised = levels.keep(subscription, adapted) if adapted or due else set()
    changed = [link for link in links if link.raised != (link.ue_id in raised)]
    for link in links:
        link.sent, link.raised = link.accepted, link.ue_id in raised
    rows = [row for link, old in zip(links, before, strict=True) if (row := _judged(link)) != old]
    bulk.update(WatchedLink, rows, where=["id"])
    if due:
        states.aim(
            AdaptationFrame, {subscription.pk: adapted}, [(subscription.pk, each.ue_id) for each in due]
        )
    gone = [link.pk for link in links if link.ue_id not in is_connected]
    for start in range(0, len(gone), BATCH):
        WatchedLink.objects.filter(pk__in=gone[start : start + BATCH]).delete()
    return [*proposals.propose(subscription, moved), *proposals.announce(subscription, changed)]


def _judged(link: WatchedLink) -> dict[str, Any]:
    return {name: getattr(link, name) for name in JUDGED}


def _follow(link: WatchedLink, level: int, now: datetime) -> bool:
    """Whether the level is news: it has stayed below, or above, the reported one for long enough."""
    if level == link.reported:
        link.differs_since = None
    elif not link.differs_since or link.is_lower != (level < link.reported):
        link.differs_since, link.is_lower = now, level < link.reported
    elif now >= link.differs_since + timedelta(seconds=settings.VAE_QOS_PATIENCE):
        link.earlier, link.reported, link.differs_since = link.reported, level, None
        return True
    return False


def close(subscription: QosSubscription) -> None:
    levels.release(subscription)


def erase(ue_id: str) -> int:
    count = mentions.erase(QosSubscription, ue_id)
    return count + erasure.remove(WatchedLink.objects.filter(ue_id=ue_id))
