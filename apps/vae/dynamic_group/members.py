"""Joins and leaves of one group. Many joins take as many statements as one."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from django.db import transaction

from apps.core.devices.models import Group
from apps.core.devices.services import groups, states
from apps.core.outbox import subscribers
from apps.core.outbox.services import NOTIFICATIONS, Notice, notify
from apps.core.runtime.database import statements
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import over_limit
from apps.vae.dynamic_group.models import GroupConfiguration
from apps.vae.dynamic_group.serializers import MAX_MEMBERS

Step = tuple[str, bool]  # A vehicle, and whether it joins or leaves.


class Request(NamedTuple):
    steps: Sequence[Step]
    speaks_for: Callable[[str], bool]


@transaction.atomic
@statements.together()
def change(group_id: str, requests: Sequence[Request]) -> list[Problem | None]:
    """Takes all the steps of each request in turn, or refuses it with the problem in its place."""
    group = Group.objects.select_for_update().filter(group_id=group_id).first()
    if group and not group.resource_id:
        reason = "names a static group, whose members only the operator sets"
        return [problems.forbidden("/groupId", reason)] * len(requests)
    config = GroupConfiguration.objects.get(pk=group.resource_id) if group and group.resource_id else None
    if not group or not config or config.state != "active":
        unknown = Problem(404, f"There is no group {group_id}.", GroupConfiguration.not_found_cause)
        return [unknown] * len(requests)

    roster = _Roster(group, config, requests)
    refusals = [roster.take(each) for each in requests]
    roster.store()
    return refusals


class _Roster:
    """A locked group's members, as the requests so far leave them."""

    def __init__(self, group: Group, config: GroupConfiguration, requests: Sequence[Request]) -> None:
        self.group, self.config = group, config
        self.members = groups.members_among(group, {ue_id for each in requests for ue_id, _ in each.steps})
        self.size = group.members.count()
        # Asked for once, since a count of the stored notifications would miss those of this batch.
        joining = sum(any(joins for _, joins in each.steps) for each in requests)
        self.room = joining and NOTIFICATIONS.grant(config.client_id, joining)
        self.unstored: list[str] = []  # Those that have joined.
        self.notices: list[Notice] = []

    def take(self, request: Request) -> Problem | None:
        steps, speaks_for = request
        if not speaks_for(self.config.leader_id) and not all(speaks_for(ue_id) for ue_id, _ in steps):
            return problems.forbidden("/ueId", "may name another vehicle only if the group's leader sends it")
        real = list(self._real(steps))
        size = self.size + sum(1 if joins else -1 for _, joins in real)
        if any(joins for _, joins in real) and self.room <= 0:
            return over_limit(NOTIFICATIONS, self.config.client_id, whose="The group's client")
        if size > MAX_MEMBERS:
            return problems.forbidden("/groupId", f"names a group that is full, with {MAX_MEMBERS} members")
        self.size, self.room = size, self.room - any(joins for _, joins in real)
        for ue_id, joins in steps:
            if not joins:
                self._remove(ue_id, by_itself=speaks_for(ue_id))
            elif ue_id not in self.members:
                self.members.add(ue_id)
                self.unstored.append(ue_id)
        for joins, run in groupby(real, key=itemgetter(1)):
            body = {
                "resourceUri": self.config.uri,
                "joinedUeIds" if joins else "leftUeIds": [u for u, _ in run],
            }
            self.notices.append(subscribers.notice(self.config, "group", body))
        return None

    def store(self) -> None:
        """Stores the notifications with the members, so that a crash cannot keep one without the other."""
        self._store_joins()
        notify(*self.notices)

    def _real(self, steps: Sequence[Step]) -> Iterator[Step]:
        """The steps that change something. Vehicles repeat a join after every reconnect."""
        is_member: dict[str, bool] = {}
        for ue_id, joins in steps:
            if is_member.get(ue_id, ue_id in self.members) != joins:
                is_member[ue_id] = joins
                yield ue_id, joins

    def _remove(self, ue_id: str, by_itself: bool) -> None:
        self._store_joins()
        if by_itself:
            states.give_up(self.config, ue_id)
        groups.remove_member(self.group, ue_id)
        self.members.discard(ue_id)

    def _store_joins(self) -> None:
        if self.unstored:
            groups.add_members(self.group, self.unstored)
            self.unstored = []
