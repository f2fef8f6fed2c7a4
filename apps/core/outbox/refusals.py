"""The backlog of a receiver that has refused everything for the grace time. It fails without being sent."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from django.conf import settings

from apps.core.outbox.models import PAUSE_AFTER, Notification, Receiver, State, webhook_id
from apps.core.outbox.outcomes import Job, Outcome
from apps.core.outbox.services import finish
from apps.core.runtime.background.housekeeping import ago

AT_ONCE = 5000  # For each probe. The rest follow with the next.


def overdue(outcomes: Sequence[Outcome], busy: Mapping[int, Collection[int]]) -> list[Outcome]:
    """For each probe that was refused again, the rows that have waited the grace time behind it."""
    probes = {outcome.job.receiver_id: outcome for outcome in outcomes if outcome.refused}
    if not probes:
        return []
    recovered = {outcome.job.receiver_id for outcome in outcomes if not outcome.refused}
    cutoff = ago(settings.VAE_NOTIFY_GRACE)
    refusing = Receiver.objects.filter(
        pk__in=probes.keys() - recovered, failures__gte=PAUSE_AFTER, refusing_since__lte=cutoff
    )
    tried = [outcome.job.id for outcome in outcomes]
    given_up = []
    for pk in refusing.values_list("pk", flat=True):
        rows = Notification.objects.filter(receiver=pk, ended_at=None, created_at__lte=cutoff)
        rows = rows.exclude(pk__in=tried).exclude(ordering_key__in=busy.get(pk, ()))
        result = (
            f"Its receiver has refused everything for {settings.VAE_NOTIFY_GRACE:g} s: {probes[pk].result}"
        )
        given_up += [Outcome(_job(row), result) for row in rows.order_by("priority", "pk")[:AT_ONCE]]
    return given_up


def _job(row: Notification) -> Job:
    names = row.pk, row.receiver_id, row.ordering_key, webhook_id(row.pk, row.nonce)
    times = row.created_at.timestamp(), row.expires_at.timestamp()
    request = row.url, row.related, row.body, ()
    return Job(*names, *request, row.attempts, *times, row.kind, row.subject, row.delivery_id, row.sequence)


def fail(given_up: Sequence[Outcome]) -> None:
    """The caller holds the receivers' locks."""
    by_result = defaultdict(list)
    for outcome in given_up:
        by_result[outcome.job.receiver_id, outcome.result].append(outcome.job.id)
    for (pk, result), ids in by_result.items():
        finish(Notification.objects.filter(pk__in=ids, receiver=pk), State.FAILED, result=result)
