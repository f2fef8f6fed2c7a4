"""Uplinks that have left the outbox: reading them, sending them again, and their end."""

from datetime import timedelta

from django.conf import settings
from django.db import transaction
from django.db.models import QuerySet

from apps.core.devices.services import erasure
from apps.core.outbox import services as outbox
from apps.core.outbox.models import Attempt, Notification, State
from apps.core.runtime.background.housekeeping import BATCH, ago, delete_batch
from apps.core.runtime.database.locks import lock
from apps.vae.message_delivery.models import USUAL_RESULT, DeliveredUplink

LOCK = "delivered uplinks"  # Or a replay could bring back what is being erased, or another replay has taken.


def as_notification(uplink: DeliveredUplink) -> Notification:
    """The row that it was, unsaved. Only its expiry is lost. Read it with `select_related("receiver")`."""
    return Notification(
        id=uplink.pk,
        nonce=uplink.nonce,
        kind="uplink",
        client_id=uplink.client_id,
        receiver_id=uplink.receiver_id or 0,
        resource_id=uplink.resource_id,
        subject=uplink.subject,
        ordering_key=outbox.ordering_key(uplink.resource_id, uplink.subject),
        priority=uplink.priority,
        url=uplink.receiver.url if uplink.receiver else "a receiver that was removed",
        body=uplink.body,
        state=State.SENT,
        created_at=uplink.ended_at - timedelta(microseconds=uplink.took),
        expires_at=uplink.ended_at,
        ended_at=uplink.ended_at,
        attempts=uplink.attempts,
        result=uplink.unusual_result or USUAL_RESULT,
    )


@transaction.atomic
def replay(rows: QuerySet[DeliveredUplink]) -> int:
    """Those that the outbox's own rules let go out again move back there. The others stay."""
    lock(LOCK)
    rows, count, last = rows.select_related("receiver").order_by("pk"), 0, 0
    while batch := list(rows.filter(pk__gt=last)[:BATCH]):
        last = batch[-1].pk
        restored = Notification.objects.bulk_create(as_notification(each) for each in batch if each.receiver)
        back = Notification.objects.filter(pk__in=[each.pk for each in restored])
        count += outbox.replay(back)
        back.filter(ended_at__isnull=False).delete()
        DeliveredUplink.objects.filter(pk__in=back.values("pk")).delete()
    return count


def erase_delivered(ue_id: str) -> int:
    lock(LOCK)
    # The outbox first. That waits for a move that has some of them in hand, and leaves none for a later one.
    count = outbox.remove(Notification.objects.filter(subject=ue_id, kind="uplink"))
    rows = DeliveredUplink.objects.filter(subject=ue_id)
    Attempt.objects.filter(notification__in=rows.values("pk")).delete()
    return count + erasure.remove(rows)


def purge_delivered() -> int:
    old = DeliveredUplink.objects.filter(ended_at__lt=ago(settings.VAE_RETENTION_SUCCESS))
    return delete_batch(old.order_by("ended_at"))
