"""Shares a dispatcher's reads among clients first, and then among each client's receivers."""

from collections import Counter
from collections.abc import Iterable, Mapping

from apps.core.outbox.queue import Holding

# What one read of the database may bring.
RECEIVERS = 256
RECEIVERS_PER_CLIENT = 64
ROWS = 4096
ROWS_PER_CLIENT = 1024


def round_robin(receivers: Iterable[tuple[int, int]], per_client: int, total: int) -> list[int]:
    """Picks from pairs of receiver and client: each client's first receiver, then its second, and so on."""
    seen: Counter[int] = Counter()
    ranks = {}
    for pk, client_id in receivers:
        if seen[client_id] < per_client and pk not in ranks:
            ranks[pk] = seen[client_id]
            seen[client_id] += 1
    return sorted(ranks, key=ranks.__getitem__)[:total]


def next_reads(wanted: Mapping[int, tuple[int, Holding]]) -> dict[int, Holding]:
    """Chooses the receivers to read now, and cuts the `room` of each to its share of the rows.

    `wanted` has each receiver's client and holding. Those that were read longest ago go first.
    """
    waiting = sorted(wanted, key=lambda pk: wanted[pk][1].read_at)
    chosen = round_robin(((pk, wanted[pk][0]) for pk in waiting), RECEIVERS_PER_CLIENT, RECEIVERS)
    receivers = Counter(wanted[pk][0] for pk in chosen)
    reads = {}
    for pk in chosen:
        client_id, holding = wanted[pk]
        share = max(min(ROWS // len(receivers), ROWS_PER_CLIENT) // receivers[client_id], 1)
        reads[pk] = holding if holding.room <= share else holding._replace(room=share)
    return reads
