"""How several workers serve one receiver. Its ordering keys fall into slots, and each slot has one holder.

The shares are stored on the receiver's row, and change only under its lock. A worker that cannot keep up
invites others. Each takes its slots once the last holder has no row of them in hand, which keeps the order.
"""

from collections.abc import Collection
from datetime import datetime
from functools import reduce
from operator import or_
from typing import NamedTuple

from django.conf import settings

from apps.core.outbox.models import Receiver

SLOTS = 16
ALL = 2**SLOTS - 1


class Share(NamedTuple):
    """Times are Unix seconds."""

    slots: int  # A bit for each.
    until: float
    since: float  # As `Receiver.busy_since`.


class Part(NamedTuple):
    """What one worker has of a receiver."""

    reads: int = ALL  # The slots that it may take new rows from.
    keeps: int = ALL  # Those too that it gives up once their rows are sent.
    due_to_it: int = ALL  # Its slots when all have been handed over.
    others: dict[str, Share] = {}

    @property
    def concurrency(self) -> int:
        """The receiver's limit holds for all its workers together."""
        if not self.others:
            return settings.VAE_NOTIFY_CONCURRENCY
        return max(settings.VAE_NOTIFY_CONCURRENCY // (len(self.others) + 1), 1)

    @property
    def has_room(self) -> bool:
        return len(self.others) + 1 < min(SLOTS, settings.VAE_NOTIFY_CONCURRENCY)


def _holders(receiver: Receiver, now: datetime) -> dict[str, Share]:
    if not receiver.leased_until or receiver.leased_until < now:
        return {}
    alone = ALL, receiver.leased_until.timestamp(), (receiver.busy_since or now).timestamp()
    stored = {name: Share(*each) for name, each in (receiver.shares or {receiver.leased_by: alone}).items()}
    return {name: share for name, share in stored.items() if share.until >= now.timestamp()}


def is_inviting(receiver: Receiver, now: datetime) -> bool:
    return bool(receiver.invites_until and receiver.invites_until > now and not receiver.failing)


def part_of(receiver: Receiver, holder: str, busy: Collection[int], now: datetime) -> Part | None:
    """None if others hold the receiver, and want no help. `busy` are the keys that the holder has in hand."""
    others = _holders(receiver, now)
    is_member = others.pop(holder, None) is not None
    if not others:
        return Part()
    if not is_member and not is_inviting(receiver, now):
        return None
    members = sorted([holder, *others])[: 1 if receiver.failing else None]  # Probes go one at a time.
    due_to_it = sum(1 << slot for slot in range(SLOTS) if members[slot % len(members)] == holder)
    free = ~reduce(or_, (share.slots for share in others.values()))
    in_hand = reduce(or_, (1 << key % SLOTS for key in busy), 0)
    return Part(due_to_it & free, (due_to_it | in_hand) & free, due_to_it, others)
