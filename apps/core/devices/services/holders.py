"""Sends devices the frames that bring them in line with states. The caller has locked those states."""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Sequence
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.apps import apps
from django.conf import settings
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.kinds import state_kind_of
from apps.core.devices.models import FOR_EVER, Delivery, Holder, State
from apps.core.devices.services import answers, deliveries, targets
from apps.core.devices.services.targets import Search, Stays, Target
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk, prepared
from apps.core.runtime.database.locks import lock

Pair = tuple[State, str]  # A state and a ueId.
UNANSWERED = {"missed": False, "answer": "", "reason": "", "answered_at": None}


def search_for(state: State, among: Collection[str] | None = None) -> Search:
    target = Target(*(getattr(state, name) for name in Target._fields)) if state.active else Target()
    return Search(state.resource, target, among)


def update(pairs: Sequence[Pair], again: Container[Pair] = (), staying: Stays = None) -> None:
    """Those in `again` get the current version even if they have been sent it."""
    for start in range(0, len(pairs), BATCH):
        _update(pairs[start : start + BATCH], again, staying)


def note(pairs: Iterable[Pair], frames: Iterable[UUID | None]) -> None:
    rows = [
        {"state_id": state.pk, "ue_id": ue_id, "version": state.version, "delivery": uid}
        for (state, ue_id), uid in zip(pairs, frames, strict=False)
    ]
    renew = ", ".join(f"{name} = excluded.{name}" for name in ("version", "delivery", *UNANSWERED))
    bulk.insert(Holder, rows, f"ON CONFLICT (state_id, ue_id) DO UPDATE SET {renew}")


@prepared.rows
def _held(state_ids: Collection[int], ue_ids: Collection[str]) -> Any:
    held = Holder.objects.filter(state__in=state_ids, ue_id__in=ue_ids)
    return held.values_list("state", "ue_id", "pk", "version")


_forget = prepared.delete(lambda ids: Holder.objects.filter(pk__in=ids))


def _update(pairs: Sequence[Pair], again: Container[Pair], staying: Stays) -> None:
    by_state = _by_state(pairs)
    for kind in sorted({state.kind for state in by_state if _is_merged(state)}):
        lock(kind)  # Two states' changes must see each other, and their own locks do not order them.
    found = targets.find([search_for(state, ue_ids) for state, ue_ids in by_state.items()], staying)
    rows = _held([state.pk for state in by_state], {ue_id for _, ue_id in pairs})
    held = {(state_id, ue_id): (pk, version) for state_id, ue_id, pk, version in rows}
    due, gone = [], {}
    for (state, ue_ids), wanted in zip(by_state.items(), found, strict=True):
        for ue_id in ue_ids:
            pk, version = held.get((state.pk, ue_id), (None, None))
            if ue_id in wanted and (version != state.version or (state, ue_id) in again):
                due.append((state, ue_id))
            elif ue_id not in wanted and pk:
                gone[state, ue_id] = pk
    if not due and not gone:
        return
    stop_frames([*due, *gone])
    if gone:
        _forget(gone.values())
    given, taken = _own_frames(due, active=True), _own_frames(gone, active=False)
    note(due, (given[pair].uid if pair in given else None for pair in due))
    deliveries.hold(*taken.values(), *given.values(), *_merged_frames([*due, *gone]))
    answers.reconsider({state for state, _ in gone})


def _by_state(pairs: Iterable[Pair]) -> dict[State, dict[str, None]]:
    found: dict[State, dict[str, None]] = defaultdict(dict)
    for state, ue_id in pairs:
        found[state][ue_id] = None
    return found


def _is_merged(state: State) -> bool:
    return state_kind_of(state.kind).merge is not None


@prepared.rows
def _waiting(kinds: Collection[str], addresses: Collection[str]) -> Any:
    waiting = Delivery.objects.filter(held=True, address__in=addresses, kind__in=kinds)
    return waiting.values_list("pk", "kind", "address", "resource")


def stop_frames(pairs: Collection[Pair]) -> None:
    """Those that still wait for an answer."""
    keys = {
        (state.kind, address(ue_id), None if _is_merged(state) else state.resource_id)
        for state, ue_id in pairs
    }
    rows = _waiting({key[0] for key in keys}, {key[1] for key in keys})
    if ids := [pk for pk, kind, to, owner in rows if keys & {(kind, to, owner), (kind, to, None)}]:
        deliveries.stop(Delivery.objects.filter(pk__in=ids))


def _own_frames(pairs: Iterable[Pair], active: bool) -> dict[Pair, Delivery]:
    drafts = {}
    for state, ue_ids in _by_state(pairs).items():
        if not (kind := state_kind_of(state.kind)).merge:
            own = kind.personal(state.resource, ue_ids) if kind.personal else {}
            for ue_id in ue_ids:
                drafts[state, ue_id] = _draft(state, ue_id, state.frame | own.get(ue_id, {}), active)
    return drafts


def _merged_frames(pairs: Iterable[Pair]) -> list[Delivery]:
    """One for each device and kind. It is final, since the end of one resource must not stop it."""
    causes = {(state.kind, ue_id): state for state, ue_id in pairs if _is_merged(state)}
    if not causes:
        return []
    held = Holder.objects.filter(
        ue_id__in={ue_id for _, ue_id in causes},
        state__kind__in={kind for kind, _ in causes},
        state__active=True,
    )
    rows = list(held.order_by("state").values_list("pk", "state", "ue_id"))
    states = State.objects.only("kind", "frame").in_bulk({state_id for _, state_id, _ in rows})
    parts: dict[tuple[str, str], dict[int, dict[str, Any]]] = defaultdict(dict)
    for pk, state_id, ue_id in rows:
        parts[states[state_id].kind, ue_id][pk] = states[state_id].frame
    drafts, renewed = [], []
    for (kind, ue_id), state in causes.items():
        merge: Any = state_kind_of(kind).merge
        own = parts[kind, ue_id]
        drafts.append(_draft(state, ue_id, merge(list(own.values())), active=bool(own), final=True))
        renewed += [{"id": pk, "delivery": drafts[-1].uid} | UNANSWERED for pk in own]
    bulk.update(Holder, renewed, where=["id"])
    return drafts


def _draft(state: State, ue_id: str, frame: dict[str, Any], active: bool, final: bool = False) -> Delivery:
    frame = frame | {"active": active}
    until = FOR_EVER if active else timezone.now() + timedelta(seconds=settings.VAE_NOTIFY_LIFETIME)
    columns = {"address": address(ue_id), "data": frame, "hold_until": until, "final": final or not active}
    return deliveries.draft(apps.get_model(state.kind), state.resource, frame, **columns)
