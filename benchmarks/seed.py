"""Fills the tables with history, as a busy server has it. It runs in `vae shell`."""

import uuid
from datetime import timedelta

from django.db import connection, transaction
from django.utils import timezone

from apps.core.devices.models import Delivery, Device, Receipt
from apps.core.outbox.models import Notification
from apps.core.runtime.database import bulk
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription
from benchmarks.stage import PAYLOAD

BATCH = 10_000


def main(table: str, count: int, days_ago: float = 0) -> None:
    owners = list(Subscription.objects.values_list("pk", "client"))
    then = timezone.now() - timedelta(days=days_ago)
    ended = {"created_at": then, "expires_at": then}

    def delivery(n: int) -> dict[str, object]:
        resource_id, client_id = owners[n % len(owners)]
        outcome = {"held": False, "hold_until": then, "result": "SUCCESS", "settled_at": then}
        frame = f'{{"type":"downlink","serviceId":"city","payload":"{PAYLOAD}"}}'
        own = {"uid": uuid.uuid4(), "address": f"ue:car-{n % 10_000}", "service_id": "city", "frame": frame}
        kind = DownlinkMessageDelivery._meta.label_lower
        return {"resource_id": resource_id, "client_id": client_id, "kind": kind} | own | outcome | ended

    def notification(n: int) -> dict[str, object]:
        resource_id, client_id = owners[n % len(owners)]
        own = {"subject": f"car-{n % 10_000}", "body": f'{{"payload":"{PAYLOAD}"}}', "nonce": "0"}
        outcome = {"state": "sent", "ended_at": then, "attempts": 1, "result": "HTTP 204 No Content"}
        route = {"receiver_id": 1, "ordering_key": 1, "url": "http://127.0.0.1/", "kind": "uplink"}
        return {"resource_id": resource_id, "client_id": client_id} | own | route | outcome | ended

    model, row = {
        "deliveries": (Delivery, delivery),
        "notifications": (Notification, notification),
        "receipts": (Receipt, lambda n: {"delivery_id": n + 1, "ue_id": f"car-{n % 10_000}"}),
        "devices": (Device, lambda n: {"ue_id": f"car-{n}", "client_id": owners[0][1]}),
    }[table]
    for start in range(0, count, BATCH):
        with transaction.atomic():
            bulk.insert(model, [row(n) for n in range(start, min(start + BATCH, count))])
    if connection.vendor == "postgresql":  # As autovacuum would have by then.
        connection.cursor().execute(f"VACUUM ANALYZE {model._meta.db_table}")
