"""The one rule for whether a receiver is failing, and the cause that an expired notification is given."""

import logging
import threading
import time
from datetime import datetime

from django.db import transaction
from django.db.models import Count, Exists, F, OuterRef, Q, QuerySet, Subquery, Value
from django.db.models.functions import Coalesce
from django.utils import timezone

from apps.core.outbox.models import Notification, Receiver, Redirect
from apps.core.runtime.background.housekeeping import BATCH, ago, only_if
from apps.core.sbi.models import live

logger = logging.getLogger(__name__)

NOT_CONNECTED = "Its WebSocket is not connected"
ABSENT_AFTER = 5.0  # Seconds that a notification waits for a socket before that is a fault.
REMEMBERED = 3600.0  # Seconds that a fault counts if no resource tells whether the URI is still in use.
LOG_INTERVAL = 60.0
LOGGED_RECEIVERS = 20  # In one interval.


def has_fault() -> Q:
    """Selects receivers that have taken nothing since their last fault. Release 2 sets only `failures`."""
    return Q(fault_since__isnull=False) | Q(failures__gt=0)


def failing() -> Q:
    """Selects receivers that have a fault and are still in use.

    One is in use while something waits for it, or while the resource of its last failure still names it.
    """
    last_failed = Notification.objects.filter(
        (Q(resource__isnull=False) & live("resource__")) | Q(resource=None, ended_at__gt=ago(REMEMBERED)),
        ~Exists(Redirect.of_outer_notification()),
        pk=OuterRef("last_failed_id"),
        receiver=OuterRef("pk"),
    )
    return has_fault() & Q(client__enabled=True) & Q(Exists(_waiting()) | Exists(last_failed))


def _waiting() -> QuerySet[Notification]:
    return Notification.objects.filter(receiver=OuterRef("pk"), ended_at=None)


def _unserved_sockets(cutoff: datetime) -> QuerySet[Receiver]:
    """Selects sockets that have been due since the cutoff, are not leased, and have no such fault yet."""
    return Receiver.objects.filter(
        Q(leased_until=None) | Q(leased_until__lt=cutoff),
        Q(paused_until=None) | Q(paused_until__lt=cutoff),
        Q(fault_since=None) | ~Q(last_error=NOT_CONNECTED),
        socket__in=[True],  # IN, so that SQLite uses the index.
        due_at__lt=cutoff,
    )


@only_if(_unserved_sockets, ABSENT_AFTER)
def note_absent_sockets() -> int:
    """Records the fault of WebSocket receivers that are gone, since no attempt is made that could."""
    cutoff, now = ago(ABSENT_AFTER), timezone.now()
    ids = list(_unserved_sockets(cutoff).values_list("pk", flat=True)[:BATCH])
    with transaction.atomic():
        list(Receiver.objects.filter(pk__in=ids).select_for_update().order_by("pk").values_list("pk"))
        unserved = _unserved_sockets(cutoff).filter(pk__in=ids)
        # An urgent row backdates `due_at`, so the row's own age decides.
        overdue = _waiting().filter(created_at__lt=cutoff).order_by("priority", "pk")
        idle = unserved.filter(~Exists(_waiting())).update(due_at=None)
        return idle + unserved.filter(Exists(overdue)).update(
            fault_since=Coalesce("fault_since", Value(now)),
            last_fault_at=now,
            last_error=NOT_CONNECTED,
            last_failed_id=Subquery(overdue.values("pk")[:1]),
        )


def last_fault() -> Coalesce:
    """A notification's `result` as it expires: its receiver's last fault, unless that ended before it."""
    faulty = Receiver.objects.filter(
        has_fault() | Q(last_fault_at__gte=OuterRef("created_at")), pk=OuterRef("receiver")
    )
    return Coalesce(Subquery(faulty.values("last_error")), F("result"))


class _ExpiryLog:
    """Warns of expired notifications: once in an interval for each receiver, and for a few receivers."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._until = 0.0
        self._named: set[int] = set()
        self._unlogged = 0

    def write(self, expired: QuerySet[Notification]) -> None:
        groups = list(expired.order_by().values_list("receiver", "client", "result").annotate(Count("pk")))
        with self._lock:
            if time.monotonic() > self._until:
                if self._unlogged:
                    logger.warning("%d more notifications expired after the last such line", self._unlogged)
                self._until, self._named, self._unlogged = time.monotonic() + LOG_INTERVAL, set(), 0
            for pk, client_id, result, count in groups:
                if pk in self._named or len(self._named) >= LOGGED_RECEIVERS:
                    self._unlogged += count
                    continue
                self._named.add(pk)
                cause = " ".join(result.split()) or "no attempt had failed"
                logger.warning(
                    "Notifications expired: %d for receiver %d of client %d: %s", count, pk, client_id, cause
                )


log_expired = _ExpiryLog().write
