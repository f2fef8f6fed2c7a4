"""Which subscription asks which vehicle to report its position.

All ask for the same, so one of a client's is enough. It goes on asking while any of them needs the vehicle,
and a vehicle that drives past many hosts gets one frame and one withdrawal.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import Any
from uuid import UUID

from apps.core.devices.models import Holder, State
from apps.core.devices.services import states
from apps.core.devices.services.erasure import ERASED
from apps.core.runtime.database import prepared
from apps.core.sbi.models import live
from apps.vae.hd_map.models import HdMapSubscription, ReportingFrame

_KIND = ReportingFrame._meta.label_lower
_Reporter = tuple[int, str]  # A client and a ueId.


def ask(subscriptions: list[HdMapSubscription]) -> None:
    """Asks the listed vehicles that nobody has asked, and releases those that no subscription lists."""
    own = State.objects.filter(resource__in=subscriptions, kind=_KIND, active=True)
    before = {pk: set(ue_ids) for pk, ue_ids in own.values_list("resource", "ue_ids")}
    subscriptions = [each for each in subscriptions if each.pk in before]
    asked = {(each.client_id, ue_id) for each in subscriptions for ue_id in before[each.pk]}
    needed = {
        (each.client_id, ue_id): each.pk
        for each in subscriptions
        for ue_id in (each.host, *each.near_ue_ids)
        if ue_id != ERASED
    }
    # A round has several batches, so the others' subscriptions may have asked it, or may need it.
    unasked, surplus = needed.keys() - asked, asked - needed.keys()
    if unasked:
        unasked -= set(_asked_among({ue_id for _, ue_id in unasked}))
    if surplus:
        surplus -= _needed_by_others(subscriptions, {client_id for client_id, _ in surplus})
    added: dict[UUID, set[str]] = defaultdict(set)
    for reporter in unasked:
        added[needed[reporter]].add(reporter[1])
    aims = {}
    for each in subscriptions:
        after = {ue_id for ue_id in before[each.pk] if (each.client_id, ue_id) not in surplus} | added[
            each.pk
        ]
        if after != before[each.pk]:
            aims[each.pk] = after
    if aims:
        states.aim(ReportingFrame, aims)


@prepared.rows
def _asked_among(ue_ids: Collection[str]) -> Any:
    """Finds their askers, also one that has ended: on V1-AE, its withdrawal would undo a newer request."""
    held = Holder.objects.filter(ue_id__in=ue_ids, state__kind=_KIND)
    return held.values_list("state__resource__client", "ue_id")


def _needed_by_others(subscriptions: list[HdMapSubscription], client_ids: Collection[int]) -> set[_Reporter]:
    others = HdMapSubscription.objects.filter(live(), client__in=client_ids)
    rows = others.exclude(pk__in=[each.pk for each in subscriptions]).values_list(
        "client", "data", "near_ue_ids"
    )
    return {(client_id, ue_id) for client_id, data, near in rows for ue_id in (data["ueId"], *near)}
