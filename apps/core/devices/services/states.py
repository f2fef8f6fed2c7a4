"""State for devices: a configuration that a resource keeps on each of its targets.

A device gets the current version when it becomes a target. A newer version replaces an unanswered one, and a
frame with `active` false withdraws it. Each frame is a delivery for one device, with a result of its own.
"""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping
from datetime import datetime, timedelta
from itertools import repeat
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from apps.core.devices.kinds import state_kind_of
from apps.core.devices.models import Delivery, Device, Holder, State
from apps.core.devices.services import answers, holders, targets
from apps.core.devices.services.targets import Target
from apps.core.runtime.background import errands
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk, prepared
from apps.core.sbi.models import Resource

SETTLING = timedelta(seconds=10)


@transaction.atomic
def publish(model: type[Delivery], resource: Resource, frame: dict[str, Any], target: Target) -> State:
    """Sets a new version. A few known devices have it on commit, and a worker finds all other targets."""
    state, _ = State.objects.select_for_update().get_or_create(
        resource=resource, kind=model._meta.label_lower
    )
    state.resource = resource
    # If its conditions stay, so do its targets: each change of those has taken the state's lock.
    has_new_targets = any(target[1:]) and holders.search_for(state).target != target._replace(
        ue_ids=[*target.ue_ids]
    )
    state.frame, state.version, state.active = frame, state.version + 1, True
    vars(state).update(target._asdict(), ue_ids=list(target.ue_ids), published_at=timezone.now())
    state.save(update_fields=["frame", "version", "active", "published_at", *Target._fields])
    if len(named := {*state.ue_ids, *_holders(state)[: BATCH + 1]}) <= BATCH:
        _update(state, named)
    if len(named) > BATCH or has_new_targets:
        errands.mark_due(State.objects.filter(pk=state.pk))
    return state


def put_back(model: type[Delivery], resource: Resource, frame: dict[str, Any]) -> None:
    """For a version that its holders have refused. They still have this one, and are sent nothing."""
    State.objects.filter(resource=resource, kind=model._meta.label_lower).update(frame=frame)


@transaction.atomic
def aim(
    model: type[Delivery], ue_ids: Mapping[UUID, Collection[str]], again: Collection[tuple[UUID, str]] = ()
) -> None:
    """Names other devices for these resources' states. Of those that stay, only `again` get a frame."""
    pairs, rows = [], []
    for state in _locked(
        State.objects.filter(resource__in=ue_ids, kind=model._meta.label_lower, active=True)
    ):
        before, state.ue_ids = set(state.ue_ids), sorted(ue_ids[state.resource_id])
        pairs += [(state, ue_id) for ue_id in sorted(before.symmetric_difference(state.ue_ids))]
        pairs += [(state, ue_id) for owner, ue_id in again if owner == state.resource_id]
        rows.append({"id": state.pk, "ue_ids": state.ue_ids})
    bulk.update(State, rows, where=["id"])
    holders.update(list(dict.fromkeys(pairs)), again=set(pairs))


@transaction.atomic
def withdraw(resource: Resource, also: Collection[str] = (), at_once: bool = False) -> None:
    """From all that hold it, and from those in `also`. It happens by itself when the resource ends."""
    for state in _locked(State.objects.filter(resource=resource, active=True)):
        state.active = False
        state.save(update_fields=["active"])
        holders.note([(state, ue_id) for ue_id in sorted(also)], repeat(None))
        ue_ids = list(_holders(state) if at_once else _holders(state)[: BATCH + 1])
        if len(ue_ids) > BATCH and not at_once:
            errands.mark_due(State.objects.filter(pk=state.pk))
        else:
            _update(state, ue_ids)
        answers.reconsider([state])


@transaction.atomic(savepoint=False)
def give_up(resource: Resource, ue_id: str) -> None:
    """For a device that ends being a target by its own act, and so needs no word of it. Call it first."""
    for state in _locked(State.objects.filter(resource=resource)):
        holders.stop_frames([(state, ue_id)])
        state.holders.filter(ue_id=ue_id).delete()


@transaction.atomic(savepoint=False)
def follow_members(group_id: str, ue_ids: Collection[str]) -> None:
    states = State.objects.filter(group_id=group_id, active=True)
    if len(ue_ids) > BATCH:
        errands.mark_due(states)
    elif ue_ids:
        holders.update([(state, ue_id) for state in _locked(states) for ue_id in sorted(ue_ids)])


@prepared.rows
def _held_by(ue_ids: Collection[str]) -> Any:
    held = Holder.objects.filter(ue_id__in=ue_ids, state__active=True)
    return held.values_list("state", "ue_id", "state__kind", "missed", "answer")


def follow_registrations(changed: Collection[str], registered: Collection[str] = ()) -> None:
    """The `changed` have other services, other `accepts` or another bearer than before."""
    changed, registered = set(changed), set(registered)
    looked_at, again = _open_to(changed) if changed else [], set()
    for state_id, ue_id, kind, missed, answer in _held_by(changed | registered):
        is_repeated = answer and ue_id in registered and state_kind_of(kind).repeated
        if (ue_id in changed) if missed else is_repeated:
            again.add((state_id, ue_id))
        if ue_id in changed:
            looked_at.append((state_id, ue_id))
    if pairs := {*looked_at, *again}:
        states = State.objects.filter(pk__in={state_id for state_id, _ in pairs}, active=True)
        _follow({state.pk: state for state in _locked(states)}, pairs, again)


def _open_to(ue_ids: Collection[str]) -> list[tuple[int, str]]:
    """The states whose targets these may have become by registering."""
    by_service, routed = defaultdict(list), set()
    devices = Device.objects.filter(ue_id__in=ue_ids)
    for ue_id, service_ids, route in devices.values_list("ue_id", "service_ids", "route"):
        routed |= {ue_id} if route else set()
        for service_id in service_ids:
            by_service[service_id].append(ue_id)
    active = State.objects.filter(active=True)
    for_services = active.exclude(service_id="").values_list("pk", "service_id") if by_service else ()
    for_routed = active.filter(over_http=True).values_list("pk", "ue_ids") if routed else ()
    return [
        *((pk, ue_id) for pk, service_id in for_services for ue_id in by_service.get(service_id, ())),
        *((pk, ue_id) for pk, named in for_routed for ue_id in routed.intersection(named)),
    ]


@prepared.rows
def _locked_in_areas(resource_ids: Collection[UUID]) -> Any:
    states = State.objects.filter(resource__in=resource_ids, in_area=True, active=True)
    return states.select_for_update().order_by("pk")


def follow_stays(resources: Mapping[UUID, Resource], crossed: Mapping[tuple[UUID, str], bool]) -> None:
    """Takes, for each resource and device, whether that is inside now."""
    states = _locked_in_areas(list(resources))
    for state in states:
        state.resource = resources[state.resource_id]
    crossing = defaultdict(list)
    for pk, ue_id in crossed:
        crossing[pk].append(ue_id)
    pairs = [(each, ue_id) for each in states for ue_id in crossing[each.resource_id]]
    holders.update(pairs, staying=[pair for pair, is_inside in crossed.items() if is_inside])


def reconcile(state: State) -> datetime | None:
    """One transaction for each batch, so that a state for 100,000 devices holds no lock for long."""
    # A registration or join that began before the state was committed has not seen it, so we look twice.
    again = state.published_at + SETTLING
    is_last = timezone.now() >= again
    ue_ids = sorted({*targets.find([holders.search_for(state)])[0], *_holders(state)})
    for start in range(0, len(ue_ids), BATCH):
        with transaction.atomic():
            for current in _locked(State.objects.filter(pk=state.pk)):
                _update(current, ue_ids[start : start + BATCH])
    return None if is_last else again


def _locked(states: QuerySet[State]) -> list[State]:
    return list(states.select_related("resource").select_for_update(of=["self"]).order_by("pk"))


def _follow(
    states: Mapping[int, State], pairs: Iterable[tuple[int, str]], again: Container[tuple[int, str]]
) -> None:
    own = [(states[pk], ue_id) for pk, ue_id in sorted(pairs) if pk in states]
    holders.update(own, again={(state, ue_id) for state, ue_id in own if (state.pk, ue_id) in again})


def _holders(state: State) -> QuerySet[Holder, str]:
    return state.holders.order_by("ue_id").values_list("ue_id", flat=True)


def _update(state: State, ue_ids: Collection[str]) -> None:
    holders.update([(state, ue_id) for ue_id in sorted(ue_ids)])
