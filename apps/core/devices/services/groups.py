from collections import defaultdict
from collections.abc import Collection, Iterable

from django.db import transaction

from apps.core.clients.principals import Principal
from apps.core.devices.models import Group, Member
from apps.core.runtime import changes
from apps.core.runtime.models import Topic
from apps.core.sbi import problems


def memberships(ue_ids: Collection[str]) -> dict[str, dict[str, int | None]]:
    """For each device, its groups' ids and owners."""
    found: dict[str, dict[str, int | None]] = defaultdict(dict)
    members = Member.objects.filter(ue_id__in=ue_ids)
    for ue_id, group_id, owner in members.values_list("ue_id", "group__group_id", "group__client"):
        found[ue_id][group_id] = owner
    return found


def require_access(principal: Principal, group_id: str) -> None:
    """A group that does not exist yet may be addressed: it can form while the delivery is held."""
    owner = Group.objects.filter(group_id=group_id).values_list("client", flat=True).first()
    if owner not in (None, principal.client_id):
        raise problems.forbidden("/groupId", "names a group of another client")


@transaction.atomic
def set_members(group: Group, ue_ids: Iterable[str]) -> None:
    """Announces those who stay too, since the group's owner may have changed with the same edit."""
    before, after = set(group.members.values_list("ue_id", flat=True)), set(ue_ids)
    group.members.filter(ue_id__in=before - after).delete()
    Member.objects.bulk_create(
        [Member(group=group, ue_id=ue_id) for ue_id in after - before], batch_size=1000
    )
    changes.announce(Topic.DEVICE, *(before | after))


@transaction.atomic
def dissolve(group: Group) -> None:
    set_members(group, [])
    group.delete()
