"""Accepts many downlinks with one commit. `DeliveriesView` defines the operation, and gives every refusal."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import UUID

from django.http import HttpResponse

from apps.core.clients.principals import Principal
from apps.core.devices.services import deliveries, precedence
from apps.core.runtime.calls import Call
from apps.core.runtime.database import prepared, statements
from apps.core.runtime.database.dbthread import reconnecting
from apps.core.runtime.database.statements import Sql
from apps.core.sbi import codec, throttle
from apps.core.sbi.problems import Problem
from apps.vae.message_delivery import services, views
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription
from apps.vae.message_delivery.serializers import DownlinkMessageDeliveryData

_unended = prepared.rows(lambda ids: Subscription.objects.filter(pk__in=ids, ended_at=None))


class Request(NamedTuple):
    principal: Principal
    subscription_id: str
    document: dict[str, Any]

    @property
    def seen(self) -> list[Subscription]:
        return services.last_seen(self.principal.client_id, self.subscription_id)


def accept(calls: Sequence[Call]) -> list[HttpResponse | None]:
    """Mostly with one statement, which itself checks what it has assumed."""
    requests = {place: request for place, call in enumerate(calls) if (request := _read(call))}
    if unknown := [request for request in requests.values() if not request.seen]:
        _look_up(unknown)
    drafts = {place: draft for place, request in requests.items() if (draft := _draft(request, counts=True))}
    answers = {place: views.accepted(draft) for place, draft in drafts.items()}
    if drafts and not deliveries.hold_all(list(drafts.values()), _assumed(list(drafts.values()))):
        _look_up([requests[place] for place in drafts])
        drafts = {place: draft for place in drafts if (draft := _draft(requests[place], counts=False))}
        answers = {place: views.accepted(draft) for place, draft in drafts.items()}
        [priority_of] = statements.ask(precedence.of_addresses({each.address for each in drafts.values()}))
        for each in drafts.values():
            each.priority = priority_of(each.address, each.service_id, each.client_id)
        deliveries.hold_all(list(drafts.values()))  # Last, so that nothing can fail after the commit.
    return [answers.get(place) for place in range(len(calls))]


def _read(call: Call) -> Request | None:
    if principal := views.DeliveriesView.caller_of(call):
        with contextlib.suppress(Problem):
            document = DownlinkMessageDeliveryData.read(codec.read_object(call.body))
            return Request(principal, call.arguments[0], document)
    return None


def _look_up(requests: list[Request]) -> None:
    found = reconnecting(_unended, {UUID(request.subscription_id) for request in requests})
    by_id = {(each.client_id, str(each.pk)): [each] for each in found}
    for request in requests:
        request.seen[:] = by_id.get((request.principal.client_id, request.subscription_id), [])


def _draft(request: Request, counts: bool) -> DownlinkMessageDelivery | None:
    for subscription in request.seen[:1]:
        with contextlib.suppress(Problem):
            if subscription.state == "active" and (
                draft := services.plain_draft(request.principal, subscription, request.document)
            ):
                if counts:  # Only now, or one that the view takes would count twice.
                    throttle.admit(request.principal)
                return draft
    return None


def _assumed(drafts: list[Any]) -> Sql:
    subscriptions = services.unchanged(*{id(each.resource): each.resource for each in drafts}.values())
    return statements.both(subscriptions, precedence.none_for({each.address for each in drafts}))
