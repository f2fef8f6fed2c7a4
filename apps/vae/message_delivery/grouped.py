"""Accepts many downlinks with one commit. `DeliveriesView` defines the operation, and gives every refusal."""

import contextlib
from collections.abc import Sequence
from uuid import UUID

from django.http import HttpResponse

from apps.core.devices.services import deliveries, precedence
from apps.core.runtime.calls import Call
from apps.core.runtime.database import prepared
from apps.core.runtime.database.dbthread import reconnecting
from apps.core.sbi import codec, throttle
from apps.core.sbi.problems import Problem
from apps.vae.message_delivery import services, views
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription
from apps.vae.message_delivery.serializers import DownlinkMessageDeliveryData

_unended = prepared.rows(lambda ids: Subscription.objects.filter(pk__in=ids, ended_at=None).defer("data"))


def accept(calls: Sequence[Call]) -> list[HttpResponse | None]:
    named = {UUID(text) for text in {call.arguments[0] for call in calls}}
    subscriptions = {str(each.pk): each for each in reconnecting(_unended, named) if each.state == "active"}
    drafts = [_draft(call, subscriptions.get(call.arguments[0])) for call in calls]
    answers = [None if each is None else views.accepted(each) for each in drafts]
    if taken := [each for each in drafts if each is not None]:
        priority_of = precedence.of_addresses({each.address for each in taken})
        for each in taken:
            each.priority = priority_of(each.address, each.service_id, each.client_id)
        deliveries.hold_all(taken)  # Last, so that nothing can fail after the commit.
    return answers


def _draft(call: Call, subscription: Subscription | None) -> DownlinkMessageDelivery | None:
    principal = views.DeliveriesView.caller_of(call)
    if principal and subscription and subscription.client_id == principal.client_id:
        with contextlib.suppress(Problem):
            document = DownlinkMessageDeliveryData.read(codec.read_object(call.body))
            if draft := services.plain_draft(principal, subscription, document):
                throttle.admit(principal)  # Only now, or one that the view takes would count twice.
                return draft
    return None
