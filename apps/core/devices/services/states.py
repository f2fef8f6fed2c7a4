"""State for devices: a configuration that a resource keeps on each of its targets.

A device gets the current version when it becomes a target. A newer version replaces an unanswered one, and a
frame with `active` false withdraws it. Each frame is a delivery for one device, with a result of its own.
"""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from django.apps import apps
from django.conf import settings
from django.db import transaction
from django.db.models import F, Q, QuerySet
from django.utils import timezone

from apps.core.devices.addresses import address, name_of
from apps.core.devices.models import FOR_EVER, Delivery, Device, Holder, Member, State, Stay
from apps.core.devices.services import deliveries
from apps.core.runtime.background import errands
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk
from apps.core.sbi.models import Resource

SETTLING = timedelta(seconds=10)


class Target(NamedTuple):
    """The devices that meet all the conditions given. With none, there are no targets."""

    ue_ids: Collection[str] = ()
    group_id: str = ""  # The resource's client must be allowed to address it.
    service_id: str = ""  # Those that are registered for it.
    in_area: bool = False  # Those in the area that the resource watches. See `area_events`.


@transaction.atomic
def publish(model: type[Delivery], resource: Resource, frame: dict[str, Any], target: Target) -> None:
    """Sets a new version. A few known devices have it on commit, and a worker finds all other targets."""
    state, _ = State.objects.select_for_update().get_or_create(
        resource=resource, kind=model._meta.label_lower
    )
    state.frame, state.version, state.active = frame, state.version + 1, True
    state.ue_ids, state.group_id, state.service_id, state.in_area = list(target.ue_ids), *target[1:]
    state.published_at = timezone.now()
    state.save(update_fields=["frame", "version", "active", "published_at", *Target._fields])
    if 0 < len(named := {*state.ue_ids, *_holders(state)[: BATCH + 1]}) <= BATCH:
        _update(state, sorted(named))
    if not state.ue_ids or len(named) > BATCH:
        errands.mark_due(State.objects.filter(pk=state.pk))


@transaction.atomic
def withdraw(resource: Resource, also: Collection[str] = (), at_once: bool = False) -> None:
    """From all that hold it, and from those in `also`. It happens by itself when the resource ends."""
    for state in _locked(State.objects.filter(resource=resource, active=True)):
        state.active = False
        state.save(update_fields=["active"])
        _note_holders(state, also)
        holders = list(_holders(state) if at_once else _holders(state)[: BATCH + 1])
        if len(holders) > BATCH and not at_once:
            errands.mark_due(State.objects.filter(pk=state.pk))
        else:
            _update(state, holders)


@transaction.atomic
def give_up(resource: Resource, ue_id: str) -> None:
    """For a device that ends being a target by its own act, and so needs no word of it. Call it first."""
    for state in _locked(State.objects.filter(resource=resource)):
        state.holders.filter(ue_id=ue_id).delete()
        deliveries.stop(_frames(state, [ue_id]))


def follow_members(group_id: str, ue_ids: Collection[str]) -> None:
    _follow(State.objects.filter(group_id=group_id, active=True), ue_ids)


def follow_registrations(ue_ids: Collection[str]) -> None:
    """These have changed their services, their `accepts` or their bearer."""
    missed = Holder.objects.filter(ue_id__in=ue_ids, missed=True).values("state")
    _follow(State.objects.filter(Q(pk__in=missed) | ~Q(service_id=""), active=True), ue_ids, again=True)


def follow_stays(resource_ids: Collection[Any], ue_ids: Collection[str]) -> None:
    _follow(State.objects.filter(resource__in=resource_ids, in_area=True, active=True), ue_ids)


def note_missed(delivery_ids: Collection[int]) -> None:
    """Their devices could not be sent them. Each is offered again when its device registers differently."""
    missed = Delivery.objects.filter(pk__in=delivery_ids, final=False, resource__states__kind=F("kind"))
    for resource_id, kind, to in missed.values_list("resource", "kind", "address"):
        own = Holder.objects.filter(state__resource=resource_id, state__kind=kind, ue_id=name_of(to))
        own.update(missed=True)


def reconcile(state: State) -> datetime | None:
    """One transaction for each batch, so that a state for 100,000 devices holds no lock for long."""
    # A registration or join that began before the state was committed has not seen it, so we look twice.
    again = state.published_at + SETTLING
    is_last = timezone.now() >= again
    ue_ids = sorted({*_targets(state), *_holders(state)})
    for start in range(0, len(ue_ids), BATCH):
        with transaction.atomic():
            for current in _locked(State.objects.filter(pk=state.pk)):
                _update(current, ue_ids[start : start + BATCH])
    return None if is_last else again


def _locked(states: QuerySet[State]) -> list[State]:
    return list(states.select_related("resource").select_for_update(of=["self"]).order_by("pk"))


@transaction.atomic(savepoint=False)
def _follow(states: QuerySet[State], ue_ids: Collection[str], again: bool = False) -> None:
    if len(ue_ids) > BATCH and not again:
        errands.mark_due(states)
    elif ue_ids:
        for state in _locked(states):
            _update(state, list(ue_ids), again)


def _holders(state: State) -> QuerySet[Holder, str]:
    return state.holders.order_by("ue_id").values_list("ue_id", flat=True)


def _frames(state: State, ue_ids: Collection[str]) -> QuerySet[Delivery]:
    addresses = [address(ue_id) for ue_id in ue_ids]
    return Delivery.objects.filter(resource=state.resource_id, kind=state.kind, address__in=addresses)


def _targets(state: State, among: Collection[str] | None = None) -> set[str]:
    if not state.active:
        return set()
    found = None if among is None else set(among)
    if state.ue_ids:
        found = set(state.ue_ids) if found is None else found.intersection(state.ue_ids)

    def rows(model: Any, *conditions: Q) -> Any:
        narrowed = {"ue_id__in": found} if found is not None and len(found) <= BATCH else {}
        return model.objects.filter(*conditions, **narrowed)

    def narrow(names: Any) -> set[str]:
        return set(names) if found is None else found.intersection(names)

    if state.group_id:
        allowed = Q(group__client=None) | Q(group__client=state.resource.client_id)
        found = narrow(
            rows(Member, allowed, Q(group__group_id=state.group_id)).values_list("ue_id", flat=True)
        )
    if state.in_area:
        found = narrow(rows(Stay, Q(watch__resource=state.resource_id)).values_list("ue_id", flat=True))
    if state.service_id:
        registered = rows(Device).values_list("ue_id", "service_ids").iterator()
        found = narrow(ue_id for ue_id, service_ids in registered if state.service_id in service_ids)
    has_condition = state.ue_ids or state.group_id or state.in_area or state.service_id
    return found if found and has_condition else set()


def _update(state: State, ue_ids: Sequence[str], again: bool = False) -> None:
    """Brings these devices in line. The caller has locked the state."""
    for start in range(0, len(ue_ids), BATCH):
        batch = ue_ids[start : start + BATCH]
        targets = _targets(state, batch)
        holders = {each.ue_id: each for each in state.holders.filter(ue_id__in=batch)}
        served = {
            ue_id
            for ue_id, each in holders.items()
            if each.version == state.version and not (again and each.missed)
        }
        due, gone = sorted(targets - served), sorted(holders.keys() - targets)
        if not due and not gone:
            continue
        deliveries.stop(_frames(state, [*due, *gone]))
        state.holders.filter(ue_id__in=gone).delete()
        _note_holders(state, due)
        deliveries.hold(*_drafts(state, due, active=True), *_drafts(state, gone, active=False))


def _note_holders(state: State, ue_ids: Collection[str]) -> None:
    rows = [{"state_id": state.pk, "ue_id": ue_id, "version": state.version} for ue_id in sorted(ue_ids)]
    renew = "DO UPDATE SET version = excluded.version, missed = excluded.missed"
    bulk.insert(Holder, rows, f"ON CONFLICT (state_id, ue_id) {renew}")


def _drafts(state: State, ue_ids: Sequence[str], active: bool) -> list[Delivery]:
    model, frame = apps.get_model(state.kind), state.frame | {"active": active}
    until = FOR_EVER if active else timezone.now() + timedelta(seconds=settings.VAE_NOTIFY_LIFETIME)
    columns = {"data": frame, "hold_until": until, "final": not active}
    return [
        deliveries.draft(model, state.resource, frame, address=address(each), **columns) for each in ue_ids
    ]
