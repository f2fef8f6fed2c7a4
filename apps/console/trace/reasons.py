"""Why a delivery or a notification has not arrived, as sentences for its story."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.devices import addresses, wording
from apps.core.devices.models import Cause, Delivery, Miss, Receipt, Unanswered
from apps.core.devices.services import causes
from apps.core.outbox import health
from apps.core.outbox.models import SOCKET, Notification, Receiver
from apps.core.runtime.adminkit import page_url


class Reason(NamedTuple):
    at: datetime | None  # None: it is so now.
    text: str
    url: str = ""


def of_delivery(delivery: Delivery, ue_id: str, most: int) -> Iterator[Reason]:
    """Gives the causes of now while it is held, and those that were kept after that."""
    return _while_held(delivery, ue_id, most) if delivery.held else _at_the_end(delivery, ue_id, most)


def _while_held(delivery: Delivery, ue_id: str, most: int) -> Iterator[Reason]:
    for held in causes.with_facts(Delivery.objects.filter(pk=delivery.pk, held=True)):
        is_open = ue_id and not Receipt.objects.filter(delivery=held, ue_id=ue_id).exists()
        cause, members = causes.explain([held], {held.pk: ue_id} if is_open else None)[held.pk]
        if cause in (Cause.EMPTY_AREA, Cause.UNKNOWN_AREA) and (there := causes.in_area(held)):
            for each, count in there.most_common():
                who = "A device in the area" if count == 1 else f"Each of {count:,} devices in the area"
                yield Reason(None, wording.why(held, each, who))
        elif cause:
            url = page_url(Client, held.client_id) if cause == Cause.DISABLED else ""
            yield Reason(None, wording.why(held, cause), url)
        shown = [name for name in members if name == ue_id or not ue_id]
        yield from (Reason(None, wording.why(held, members[name], name)) for name in shown[:most])
        if len(shown) > most:
            yield Reason(None, "More have not acknowledged it. Trace one by its ueId")


def _at_the_end(delivery: Delivery, ue_id: str, most: int) -> Iterator[Reason]:
    is_area = addresses.kind_of(delivery.address) == addresses.GEO
    # A link records the frames that were in flight only after the end.
    if delivery.cause and not (is_area and delivery.cause != Cause.DISABLED and _has_left(delivery)):
        yield Reason(delivery.settled_at, wording.why(delivery, delivery.cause))
    misses = Miss.objects.filter(delivery=delivery, **({"ue_id": ue_id} if ue_id else {}))
    shown = list(misses.order_by("pk")[: most + 1])
    yield from (Reason(each.at, wording.why(delivery, each.cause, each.ue_id)) for each in shown[:most])
    if len(shown) > most:
        yield Reason(shown[-1].at, "More had not acknowledged it. Trace one by its ueId")


def _has_left(delivery: Delivery) -> bool:
    return any(
        model.objects.filter(delivery_id=delivery.pk).exists()
        for model in (Receipt, Unanswered, Notification)
    )


def of_waiting(notification: Notification) -> Iterator[Reason]:
    """Gives what holds up a notification now."""
    if not notification.client.enabled:
        yield Reason(None, "Its client is disabled", page_url(Client, notification.client_id))
    for receiver in Receiver.objects.filter(pk=notification.receiver_id).annotate(
        is_failing=health.failing()
    ):
        url = page_url(Receiver, receiver.pk)
        is_leased = receiver.leased_until and receiver.leased_until > timezone.now()
        if receiver.is_failing:
            yield Reason(None, f"Its receiver is failing: {receiver.last_error}", url)
        elif notification.url.startswith(SOCKET) and not is_leased:
            yield Reason(None, "No open WebSocket of its client has taken it", url)
    ahead = Notification.objects.filter(
        subject=notification.subject,
        receiver=notification.receiver_id,
        ordering_key=notification.ordering_key,
        sender_key=notification.sender_key,
        priority=notification.priority,
        pk__lt=notification.pk,
        retry_at__isnull=False,
    )
    for first in ahead.order_by("pk")[:1]:
        text = f"It waits behind {first}, whose last attempt failed: {first.result}"
        yield Reason(None, text, page_url(Notification, first.pk))
