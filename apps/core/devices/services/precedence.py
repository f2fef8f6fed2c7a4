"""Which messages go first in our own queues."""

from collections import defaultdict
from collections.abc import Callable, Collection
from datetime import datetime
from typing import Any

from django.db import connection
from django.utils import timezone

from apps.core.devices.addresses import UE, join
from apps.core.devices.models import FOR_EVER, Precedence
from apps.core.outbox.models import Priority
from apps.core.runtime.database import bulk, prepared
from apps.core.runtime.database.statements import Query
from apps.core.sbi.models import Resource

NORMAL = Priority.NORMAL.value


def grant(resource: Resource, addresses: Collection[str], service_id: str, priority: int) -> None:
    """Replaces what the resource grants. No client can hold back another's messages.

    An empty `service_id` stands for all services, and then only for the client's own messages.
    """
    own = Precedence.objects.filter(resource=resource)
    before = set(own.values_list("address", flat=True))
    own.filter(address__in=before.difference(addresses)).delete()
    columns = {
        "resource": resource,
        "service_id": service_id,
        "priority": priority,
        "client_id": resource.client_id if priority > NORMAL or not service_id else None,
        "until": resource.expires_at or FOR_EVER,
    }
    new = [Precedence(address=to, **columns) for to in addresses if to not in before]
    Precedence.objects.bulk_create(new, batch_size=1000)


def withdraw(resource: Resource) -> None:
    Precedence.objects.filter(resource=resource).delete()


def devices_at(priority: int, besides: Resource) -> int:
    granted = Precedence.objects.filter(
        priority=priority, address__startswith=join(UE, ""), until__gt=timezone.now()
    )
    return granted.exclude(resource=besides).count()


def of_delivery(to: str, service_id: str, client_id: int) -> bulk.Sql:
    """A value for the delivery's insert, which saves the request a statement."""
    return bulk.Sql(
        f"SELECT COALESCE(MIN(priority), {NORMAL}) FROM devices_precedence "
        "WHERE address = %s AND service_id IN (%s, '') AND until > %s "
        "AND (client_id IS NULL OR client_id = %s)",
        [to, service_id, connection.ops.adapt_datetimefield_value(timezone.now()), client_id],
    )


@prepared.rows
def _granted(addresses: list[str], now: datetime) -> Any:
    granted = Precedence.objects.filter(address__in=addresses, until__gt=now)
    return granted.values_list("address", "service_id", "client", "priority")


def of_addresses(addresses: Collection[str]) -> Query:
    """The same rule for many at once. Its result is a function of address, service and client."""
    return _granted.asked(addresses, timezone.now())._replace(read=_rule)


def none_for(addresses: Collection[str]) -> bulk.Sql:
    """A condition: all that goes to these has the normal priority."""
    granted = "SELECT 1 FROM devices_precedence WHERE address IN (%s) AND until > %s"
    return bulk.Sql(f"NOT EXISTS ({granted})", [addresses, timezone.now()])


def _rule(rows: list[tuple]) -> Callable[[str, str, int], int]:
    granted = defaultdict(list)
    for to, service_id, client_id, priority in rows:
        granted[to, service_id].append((client_id, priority))

    def priority_of(to: str, service_id: str, client_id: int) -> int:
        if not granted:
            return NORMAL
        own = [*granted.get((to, service_id), ()), *granted.get((to, ""), ())]
        return min((priority for only, priority in own if only in (None, client_id)), default=NORMAL)

    return priority_of
