"""Stores the link's batches of uplinks, each client's part up to the rows that it may cause."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

from apps.access.link.fair_queue import Share, Stored
from apps.core.outbox.services import Notice
from apps.vae.message_delivery import relay, routes, uplinks
from apps.vae.message_delivery.relay import Sent

RELAYING = 20  # Relaying a DENM takes about as long as storing so many notifications.


def forward(shares: Sequence[Share]) -> list[Stored]:
    """Stores uplinks for their subscribers."""

    def deliver(batch: list[Sent], matches: list[list[Notice]]) -> Sequence[Any]:
        return uplinks.deliver_uplinks([each.uplink for each in batch], matches=matches)

    return _store(shares, deliver, 0)


def forward_and_relay(shares: Sequence[Share]) -> list[Stored]:
    """Stores DENMs for their subscribers, and for the vehicles around."""
    return _store(shares, relay.deliver, RELAYING)


def _store(
    shares: Sequence[Share], deliver: Callable[[list[Sent], list[list[Notice]]], Sequence[Any]], extra: int
) -> list[Stored]:
    router = routes.Router([sent.uplink for share in shares for sent in share.items])
    batch: list[Sent] = []
    matches: list[list[Notice]] = []
    parts = []
    for share in shares:
        first, rows = len(batch), 0
        for sent in share.items:
            batch.append(sent)
            matches.append(router.notices(sent.uplink))
            rows += max(len(matches[-1]), 1) + extra
            if rows >= share.rows:
                break
        parts.append((len(batch) - first, rows))
    results = iter(deliver(batch, matches))
    return [Stored(list(islice(results, taken)), rows) for taken, rows in parts]
