"""Reads the groups and topics that devices belong to."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from apps.core.devices.addresses import address
from apps.core.devices.models import Follower, Member, Memberships
from apps.core.runtime.database import prepared, statements


@prepared.rows
def groups_of(ue_ids: Collection[str]) -> Any:
    return Member.objects.filter(ue_id__in=ue_ids).values_list("ue_id", "group__group_id", "group__client")


@prepared.rows
def _topics_of(ue_ids: Collection[str]) -> Any:
    return Follower.objects.filter(ue_id__in=ue_ids).values_list("ue_id", "address", "since")


def memberships(ue_ids: Collection[str]) -> dict[str, Memberships]:
    """The groups and topics of each device."""
    found: dict[str, Memberships] = defaultdict(dict)
    members, followers = statements.ask(groups_of.asked(ue_ids), _topics_of.asked(ue_ids))
    for ue_id, group_id, owner in members:
        found[ue_id][address(group_id=group_id)] = owner
    for ue_id, topic, since in followers:
        found[ue_id][topic] = since
    return found
