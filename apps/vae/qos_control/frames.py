"""`adaptation` to a vehicle. TS 24.486 has no procedure for it."""

from collections.abc import Collection
from typing import Any

from apps.core.devices.kinds import StateKind
from apps.core.sbi.models import Resource
from apps.vae.qos_control.models import LEVELS, AdaptationFrame, WatchedLink


def _levels(subscription: Resource, ue_ids: Collection[str]) -> dict[str, dict[str, Any]]:
    """A withdrawal has the level that the client was last told."""
    return {
        link.ue_id: {"loa": LEVELS[link.reported if link.accepted is None else link.accepted]}
        | ({"serviceId": link.service_id} if link.service_id else {})
        for link in WatchedLink.objects.filter(subscription=subscription.pk, ue_id__in=list(ue_ids))
    }


ADAPTATION = StateKind(AdaptationFrame, personal=_levels)
