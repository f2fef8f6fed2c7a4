"""Each holder's answer to the latest frame of a state."""

from collections.abc import Collection
from datetime import datetime
from typing import Any
from uuid import UUID

from django.db.models import Q
from django.utils import timezone

from apps.core.devices.addresses import name_of
from apps.core.devices.kinds import StateKind, state_kind_of
from apps.core.devices.models import Delivery, Holder, State, StateResult
from apps.core.runtime.background import errands
from apps.core.runtime.database import prepared


@prepared.update
def _answer(frames: Collection[UUID], answer: str, reason: str, now: datetime) -> Any:
    return Holder.objects.filter(delivery__in=frames), {
        "answer": answer,
        "reason": reason,
        "answered_at": now,
    }


def note(kind: StateKind, frames: Collection[UUID], answer: str, reason: str) -> None:
    """In the transaction that gives these frames their result."""
    _answer(frames, answer, reason, timezone.now())
    if kind.concluded:
        _mark_due(Holder.objects.filter(delivery__in=frames).values("state"))


def reconsider(states: Collection[State]) -> None:
    """They have lost holders, whose answers may have been the last ones missing."""
    if ids := [state.pk for state in states if state_kind_of(state.kind).concluded]:
        _mark_due(ids)


def _mark_due(state_ids: Any) -> None:
    errands.mark_due(StateResult.objects.filter(state__in=state_ids).exclude(due_at=None))


def note_missed(delivery_ids: Collection[int]) -> None:
    """Their devices could not be sent them. Each is offered again when its device registers differently."""
    if rows := list(Delivery.objects.filter(pk__in=delivery_ids).values_list("uid", "resource", "address")):
        uids, resource_ids, addresses = zip(*rows, strict=True)
        upgraded = Q(delivery=None, state__resource__in=resource_ids)  # An upgrade's holders name no frame.
        own = Holder.objects.filter(ue_id__in=set(map(name_of, addresses)))
        own.filter(Q(delivery__in=uids) | upgraded).update(missed=True)
