"""The short way, for a healthy receiver that a worker holds: one round trip, and no lock on the receiver.

It stores plain successes and reads new rows. Whatever else it meets, it leaves to `leases.exchange`.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from django.utils import timezone

from apps.core.outbox import queue
from apps.core.outbox.models import REMOTE
from apps.core.outbox.outcomes import Job, Outcome, mark_sent_unless_locked
from apps.core.runtime.database import statements
from apps.core.runtime.database.statements import Query


def follow(
    sent: Sequence[Outcome], wanted: Mapping[int, tuple[int, queue.Holding]]
) -> tuple[list[Outcome], dict[int, list[Job] | None]]:
    """`wanted` has each receiver's client and holding.

    Returns those of `sent` that it could not store, and each receiver's jobs, or None for the long way.
    """
    now, by_result = timezone.now(), defaultdict(list)
    for outcome in sent:
        by_result[outcome.result].append(outcome.job.id)
    queries = [Query(queue.next_rows(pk, holding, now)) for pk, (_, holding) in wanted.items()]
    queries += [queue.clients.asked({client_id for client_id, _ in wanted.values()})] if wanted else []
    marks = [Query(mark_sent_unless_locked(ids, now, result)) for result, ids in by_result.items()]
    answers = statements.ask(*queries, *marks)
    stored = {pk for rows in answers[len(queries) :] for (pk,) in rows}
    jobs: dict[int, list[Job] | None] = {}
    clients = {client.pk: client for client in answers[len(wanted)]} if wanted else {}
    for (pk, (client_id, _)), rows in zip(wanted.items(), answers, strict=False):
        found, dead = queue.as_jobs({pk: rows}, {pk: clients[client_id]}, now)
        jobs[pk] = None if dead or (found[pk] and found[pk][0].url.startswith(REMOTE)) else found[pk]
    return [outcome for outcome in sent if outcome.job.id not in stored], jobs
