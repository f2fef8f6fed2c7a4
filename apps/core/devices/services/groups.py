from collections.abc import Collection, Iterable
from typing import Any

from django.db import transaction
from django.dispatch import Signal
from django.utils import timezone

from apps.core.clients.principals import Principal
from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery, Follower, Group, Member
from apps.core.devices.services import deliveries, states
from apps.core.devices.services.belonging import groups_of
from apps.core.devices.services.belonging import memberships as memberships
from apps.core.runtime.database import bulk
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes
from apps.core.sbi import problems
from apps.core.sbi.models import EndReason, Resource
from apps.core.sbi.services import end, require_service

changed = Signal()  # Sent with `group_id`, in the transaction that changes a group's members or ends it.


def members(client_id: int, group_id: str) -> set[str] | None:
    """None if the client has no such group."""
    group = Group.objects.filter(group_id=group_id).first()
    if group is None or group.client_id not in (None, client_id):
        return None
    return set(group.members.values_list("ue_id", flat=True))


def members_among(group: Group, ue_ids: Collection[str]) -> set[str]:
    return {ue_id for ue_id, group_id, _ in groups_of(ue_ids) if group_id == group.group_id}


def require_access(principal: Principal, group_id: str, pointer: str = "/groupId") -> None:
    """A group that does not exist yet may be addressed: it can form while the delivery is held."""
    found = Group.objects.filter(group_id=group_id).values_list("client", "resource", "resource__expires_at")
    for owner, resource_id, expires_at in found:
        if expires_at and expires_at <= timezone.now():  # The sweep has not come yet.
            end(Resource.objects.get(pk=resource_id), EndReason.EXPIRED)
        elif owner not in (None, principal.client_id):
            raise problems.forbidden(pointer, "names a group of another client")


def require_targets(principal: Principal, document: dict[str, Any], pointer: str = "") -> None:
    """The rights to the `serviceId` and the `groupId` that a document names, if it does."""
    if "serviceId" in document:
        require_service(principal, document["serviceId"], f"{pointer}/serviceId")
    if "groupId" in document:
        require_access(principal, document["groupId"], f"{pointer}/groupId")


def add_member(group: Group, ue_id: str) -> bool:
    added = bulk.insert(Member, [{"group_id": group.pk, "ue_id": ue_id}], "ON CONFLICT DO NOTHING", "id")
    if added:
        _announce(group, [ue_id])
    return bool(added)


def add_members(group: Group, ue_ids: Collection[str]) -> None:
    bulk.insert(
        Member, [{"group_id": group.pk, "ue_id": ue_id} for ue_id in ue_ids], "ON CONFLICT DO NOTHING"
    )
    _announce(group, ue_ids)


def remove_member(group: Group, ue_id: str) -> bool:
    removed, _ = group.members.filter(ue_id=ue_id).delete()
    if removed:
        _announce(group, [ue_id])
    return bool(removed)


@transaction.atomic
def set_members(group: Group, ue_ids: Iterable[str]) -> None:
    """Announces those who stay too, since the group's owner may have changed with the same edit."""
    before, after = set(group.members.values_list("ue_id", flat=True)), set(ue_ids)
    group.members.filter(ue_id__in=before - after).delete()
    Member.objects.bulk_create(
        [Member(group=group, ue_id=ue_id) for ue_id in after - before], batch_size=1000
    )
    _announce(group, before | after)


def _announce(group: Group, ue_ids: Collection[str]) -> None:
    changes.announce(Topic.DEVICE, *ue_ids)
    states.follow_members(group.group_id, ue_ids)
    changed.send(Group, group_id=group.group_id)


@transaction.atomic
def dissolve(group: Group) -> None:
    """What is held for it ends too, or it would reach the next group of that name."""
    # First, since a result is judged by the members.
    held = Delivery.objects.filter(address=address(group_id=group.group_id))
    deliveries.stop(held, ended_with=str(group.resource_id or group.pk))
    set_members(group, [])
    group.delete()


def follow(ue_id: str, topic: str) -> None:
    follow_all([(ue_id, topic)])


def follow_all(pairs: Collection[tuple[str, str]]) -> None:
    """Makes each device a follower of the topic beside it."""
    rows = [{"ue_id": ue_id, "address": topic} for ue_id, topic in pairs]
    bulk.insert(Follower, rows, "ON CONFLICT DO NOTHING")
    changes.announce(Topic.DEVICE, *dict.fromkeys(ue_id for ue_id, _ in pairs))


def is_followed(topic: str) -> bool:
    return Follower.objects.filter(address=topic).exists()


def unfollow(ue_id: str, topic: str) -> None:
    Follower.objects.filter(address=topic, ue_id=ue_id).delete()
    changes.announce(Topic.DEVICE, ue_id)
