"""Fills the tables with history, as a busy server has it. It runs in `vae shell`."""

import uuid
from datetime import datetime, timedelta

from django.conf import settings
from django.db import connection, transaction
from django.db.models import Max
from django.utils import timezone

from apps.core.devices.models import Delivery, Device, Receipt
from apps.core.outbox.models import Notification, Receiver
from apps.core.runtime.database import bulk
from apps.vae.message_delivery.models import UPLINK_START, DownlinkMessageDelivery, Subscription
from benchmarks.stage import PAYLOAD

BATCH = 10_000
URL = "http://127.0.0.1/"


def main(table: str, count: int, days_ago: float = 0) -> None:
    owners = list(Subscription.objects.values_list("pk", "client"))
    last = timezone.now() - timedelta(days=days_ago)
    answered = Receipt.objects.aggregate(last=Max("delivery"))["last"] or 0
    if table == "notifications":
        Receiver.objects.get_or_create(pk=1, defaults={"client_id": owners[0][1], "url": URL})

    def time_of(n: int) -> datetime:
        """10,000 a second, in commits of 100."""
        return last - timedelta(seconds=(count - n) // 100 / 100)

    def delivery(n: int) -> dict[str, object]:
        then = time_of(n)
        ended = {"created_at": then, "expires_at": then}
        resource_id, client_id = owners[n % len(owners)]
        outcome = {"held": False, "hold_until": then, "result": "SUCCESS", "settled_at": then}
        frame = f'{{"type":"downlink","serviceId":"city","payload":"{PAYLOAD}"}}'
        own = {"uid": uuid.uuid4(), "address": f"ue:car-{n % 10_000}", "service_id": "city", "frame": frame}
        kind = DownlinkMessageDelivery._meta.label_lower
        return {"resource_id": resource_id, "client_id": client_id, "kind": kind} | own | outcome | ended

    def notification(n: int) -> dict[str, object]:
        resource_id, client_id = owners[n % len(owners)]
        then, ue_id = time_of(n), f"car-{n % 10_000}"
        ended = {"created_at": then, "expires_at": then}
        body = UPLINK_START % (settings.VAE_API_ROOT, resource_id, ue_id, "city", PAYLOAD) + "}"
        own = {"subject": ue_id, "body": body, "nonce": "0" * 12}
        outcome = {"state": "sent", "ended_at": then, "attempts": 1, "result": "HTTP 204 No Content"}
        route = {"receiver_id": 1, "ordering_key": 1, "url": URL, "kind": "uplink"}
        return {"resource_id": resource_id, "client_id": client_id} | own | route | outcome | ended

    model, row = {
        "deliveries": (Delivery, delivery),
        "notifications": (Notification, notification),
        "receipts": (
            Receipt,
            lambda n: {"delivery_id": answered + n + 1, "ue_id": f"car-{n % 10_000}", "at": time_of(n)},
        ),
        "devices": (Device, lambda n: {"ue_id": f"car-{n}", "client_id": owners[0][1]}),
    }[table]
    for start in range(0, count, BATCH):
        with transaction.atomic():
            bulk.insert(model, [row(n) for n in range(start, min(start + BATCH, count))])
    if connection.vendor == "postgresql":  # As autovacuum would have by then.
        connection.cursor().execute(f"VACUUM ANALYZE {model._meta.db_table}")
