import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from django.conf import settings
from django.db import transaction

from apps.core.clients.principals import Principal
from apps.core.devices.models import Group
from apps.core.devices.services import groups, states
from apps.core.outbox import subscribers
from apps.core.runtime.database.locks import lock
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import with_expiry
from apps.vae.dynamic_group.members import Request, Step, change
from apps.vae.dynamic_group.models import GroupAnnouncement, GroupConfiguration


@transaction.atomic
def configure(principal: Principal, document: dict[str, Any]) -> GroupConfiguration:
    """Configure_DynamicGroup (TS 29.486 clause 5.5.2.2)."""
    group_id, leader_id = document["groupId"], document["leaderId"]
    lock("groups")
    groups.require_access(principal, group_id)
    if taken := Group.objects.filter(group_id=group_id).select_related("resource").first():
        if not taken.resource:
            raise problems.forbidden("/groupId", "names a static group of the operator")
        reason = f"is already configured, at {taken.resource.specific().uri}"
        raise Problem(409, f"/groupId {reason}", invalid_params={"/groupId": reason})

    layer2_id = _free_layer2_id()
    document, expires_at = with_expiry(document)
    config = GroupConfiguration(
        client_id=principal.client_id,
        group_id=group_id,
        leader_id=leader_id,
        layer2_id=f"{layer2_id:06X}",
        expires_at=expires_at,
    )
    subscribers.save(config, document)
    group = Group.objects.create(
        group_id=group_id, client_id=config.client_id, resource=config, layer2_id=layer2_id
    )
    states.publish(GroupAnnouncement, config, _frame(config), states.Target(group_id=group_id))
    groups.add_member(group, leader_id)
    subscribers.send_test(config, document)
    return config


def _free_layer2_id() -> int:
    """From a random place on, so that vehicles of a group that has just ended rarely meet its id again."""
    pool = settings.VAE_LAYER2_POOL
    for candidate in (secrets.choice(pool), pool.start):
        used = Group.objects.filter(layer2_id__gte=candidate).order_by("layer2_id")
        for layer2_id in used.values_list("layer2_id", flat=True).iterator(chunk_size=100):
            if layer2_id != candidate:
                break
            candidate += 1
        if candidate in pool:
            return candidate
    raise Problem(500, "Every layer-2 group id of the operator's pool is in use.", "INSUFFICIENT_RESOURCES")


def change_members(group_id: str, steps: Sequence[Step], speaks_for: Callable[[str], bool]) -> None:
    """Notify_DynamicGroup (TS 29.486 clause 5.5.2.3), for all of the steps or none."""
    [refusal] = change_members_of_many([(group_id, steps, speaks_for)])
    if refusal:
        raise refusal


def change_members_of_many(
    requests: Sequence[tuple[str, Sequence[Step], Callable[[str], bool]]],
) -> list[Problem | None]:
    """Does `change_members` with each tuple, in one transaction for each group. Refusals are returned."""
    by_group = defaultdict(list)
    for group_id, steps, speaks_for in requests:
        by_group[group_id].append(Request(steps, speaks_for))
    refusals = {group_id: iter(change(group_id, own)) for group_id, own in by_group.items()}
    return [next(refusals[group_id]) for group_id, *_ in requests]


def _frame(config: GroupConfiguration) -> dict[str, Any]:
    return {
        "type": "group",
        "groupId": config.group_id,
        "definition": config.data["definition"],
        "leaderId": config.leader_id,
        "layer2GroupId": config.layer2_id,
    }


def dissolve(config: GroupConfiguration) -> None:
    group = Group.objects.select_for_update().get(resource=config)
    # At once, or the word could reach a vehicle after that of a new group with the same name.
    states.withdraw(config, also=[config.leader_id], at_once=True)
    groups.dissolve(group)
