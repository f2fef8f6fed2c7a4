"""The two notifications, and the client's answer to the first."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import urlsplit

import orjson
from django.db import transaction

from apps.core.clients.principals import of_client
from apps.core.outbox import subscribers
from apps.core.outbox.outcomes import Outcome, Style
from apps.core.outbox.services import Notice
from apps.core.sbi import codec
from apps.core.sbi.models import live
from apps.core.sbi.problems import Problem
from apps.vae.qos_control.models import LEVELS, QosSubscription, WatchedLink
from apps.vae.qos_control.serializers import MAX_LISTED, AdaptNotifResp

logger = logging.getLogger(__name__)

ADAPT, CHANGE = SUFFIXES = ("req-qos-adapt", "qos-change")


def url(notif_uri: str, suffix: str) -> str:
    """The suffix ends the path, so that a query stays a query."""
    parts = urlsplit(notif_uri)
    return parts._replace(path=f"{parts.path.removesuffix('/')}/{suffix}").geturl()


def propose(subscription: QosSubscription, links: list[WatchedLink]) -> Iterator[Notice]:
    service = {"serviceId": named} if (named := subscription.target.service_id) else {}
    for reports in _reports(links, lambda link: service | {"qosChangeInfo": {"loa": LEVELS[link.reported]}}):
        yield _notice(subscription, "QoS proposal", ADAPT, adaptReports=reports)


def announce(subscription: QosSubscription, links: list[WatchedLink]) -> Iterator[Notice]:
    """These have gained level HIGH, or lost it."""
    for reports in _reports(links, lambda link: {"serviceId": link.service_id} if link.service_id else {}):
        yield _notice(subscription, "QoS change", CHANGE, reports=reports)


def _reports(links: list[WatchedLink], describe: Callable[[WatchedLink], Any]) -> Iterator[list[Any]]:
    """For each notification, one report on the vehicles that have the same description."""
    for start in range(0, len(links), MAX_LISTED):
        alike = defaultdict(list)
        for link in links[start : start + MAX_LISTED]:
            alike[orjson.dumps(describe(link))].append(link.ue_id)
        yield [{"ueIdsList": ue_ids} | orjson.loads(described) for described, ue_ids in alike.items()]


def _notice(subscription: QosSubscription, kind: str, suffix: str, **content: Any) -> Notice:
    body = {"subscriptionId": str(subscription.pk)} | content
    to = url(subscription.data["notifUri"], suffix)
    return subscribers.notice(subscription, kind, body, url=to, related=subscription.uri)


def answered(outcomes: list[Outcome]) -> None:
    """Only POSITIVE changes anything. The next review acts on it."""
    for outcome in outcomes:
        if not outcome.sent or not outcome.body.strip():
            continue
        try:
            answer = AdaptNotifResp.read(codec.read_object(outcome.body))
        except Problem as problem:
            logger.warning("The answer to %s counts as NEGATIVE: %s", outcome.job.webhook_id, problem.detail)
            continue
        if answer["result"] == "POSITIVE":
            _accept(orjson.loads(outcome.job.body), answer.get("adaptFeedbacks"))


@transaction.atomic
def _accept(proposal: dict[str, Any], feedbacks: list[dict[str, Any]] | None) -> None:
    subscriptions = QosSubscription.objects.select_for_update().filter(live(), pk=proposal["subscriptionId"])
    if not (subscription := subscriptions.first()) or not (principal := of_client(subscription.client)):
        return
    reports = proposal["adaptReports"]
    proposed = {u: LEVELS.index(each["qosChangeInfo"]["loa"]) for each in reports for u in each["ueIdsList"]}
    services = {u: each.get("serviceId", "") for each in feedbacks or reports for u in each["ueIdsList"]}
    for link in subscription.links.filter(ue_id__in=proposed.keys() & services.keys()):
        level, service_id = proposed[link.ue_id], services[link.ue_id]
        # An answer that comes after the link has changed again is about a level that it no longer has.
        if level == link.reported and level < (link.undone_at or link.earlier):
            link.accepted, link.undone_at = level, link.undone_at or link.earlier
            allowed = service_id if principal.may_use(service_id) else ""
            link.service_id = subscription.target.service_id or allowed
            link.save(update_fields=["accepted", "undone_at", "service_id"])


STYLE = Style(answered=answered)
