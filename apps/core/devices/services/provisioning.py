"""Loads a list of devices, and tells beforehand what that would change."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from django.db import transaction

from apps.core.devices import numbers
from apps.core.devices.lists.names import some_of
from apps.core.devices.models import CONTACT, Device, Group, Member, gateways
from apps.core.devices.services import groups, registry
from apps.core.devices.spreadsheet import DeviceFileError, Row
from apps.core.outbox.models import Remote
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk

LABELS = {
    "msisdn": "MSISDN",
    "external_id": "externalId",
    "trigger_port": "triggerPort",
    "gateway": "gateway",
}


class Edit(NamedTuple):
    """A value of a known device that the file changes. An empty text stands for no value."""

    ue_id: str
    label: str
    old: str
    new: str


class Plan(NamedTuple):
    """What a file says, and how that differs from what is stored."""

    ue_ids: list[str]
    bound: dict[str, Remote | None]
    contacts: dict[str, dict[str, Any]]
    members: dict[str, set[str]]
    new: list[str]
    edits: list[Edit]

    def erased(self) -> list[str]:
        """Names, for each column, the devices whose value an empty cell removes."""
        losers = defaultdict(list)
        for edit in self.edits:
            if not edit.new:
                losers[edit.label].append(edit.ue_id)
        return [f"the {label} of {some_of(ue_ids)}" for label, ue_ids in losers.items()]

    def joins(self) -> dict[str, int]:
        """Counts the members that each group would gain."""
        stored = Member.objects.values_list("ue_id", flat=True)
        gains = {
            group_id: len(ue_ids.difference(stored.filter(group__group_id=group_id)))
            for group_id, ue_ids in sorted(self.members.items())
        }
        return {group_id: count for group_id, count in gains.items() if count}


def plan_devices(rows: Sequence[Row]) -> Plan:
    """Checks the rows against what is stored, and writes nothing."""
    bound, members, contacts = _gateways(rows), _members(rows), _contacts(rows)
    ue_ids, edits, known = sorted({row.ue_id for row in rows}), [], set()
    for start in range(0, len(ue_ids), BATCH):
        stored = Device.objects.filter(ue_id__in=ue_ids[start : start + BATCH]).order_by("ue_id")
        for ue_id, *values in stored.values_list("ue_id", *CONTACT, "gateway__name"):
            known.add(ue_id)
            before = dict(zip((*CONTACT, "gateway"), values, strict=True))
            after = contacts.get(ue_id, {}) | ({"gateway": bound[ue_id]} if ue_id in bound else {})
            for name, value in after.items():
                old, new = _shown(name, before[name]), _shown(name, getattr(value, "name", value))
                if old != new:
                    edits.append(Edit(ue_id, LABELS[name], old, new))
    return Plan(ue_ids, bound, contacts, members, [ue_id for ue_id in ue_ids if ue_id not in known], edits)


@transaction.atomic
def load_devices(rows: Sequence[Row]) -> str:
    """Adds to groups and never takes away. Returns a summary."""
    plan = plan_devices(rows)
    bulk.insert(Device, [{"ue_id": ue_id} for ue_id in plan.ue_ids], "ON CONFLICT DO NOTHING")
    registry.bind(plan.bound)
    if "msisdn" in rows[0].contact:
        # Cleared first, so that two devices can swap theirs.
        bulk.update(Device, [{"ue_id": ue_id, "msisdn": ""} for ue_id in plan.contacts], where=["ue_id"])
    bulk.update(Device, [{"ue_id": ue_id, **own} for ue_id, own in plan.contacts.items()], where=["ue_id"])
    for group_id, added in plan.members.items():
        groups.add_members(Group.objects.get_or_create(group_id=group_id)[0], added)
    behind = sum(map(bool, plan.bound.values()))
    return (
        f"Devices loaded: {len(plan.ue_ids)} ({len(plan.new)} new), {behind} behind a gateway, "
        f"in {len(plan.members)} groups."
    ) + "".join(f" Empty cells erased {what}." for what in plan.erased())


def _shown(name: str, value: object) -> str:
    return "" if value in (None, "") else f"+{value}" if name == "msisdn" else str(value)


def _gateways(rows: Sequence[Row]) -> dict[str, Remote | None]:
    known = list(Remote.objects.filter(gateways()))
    by_name = {"": None} | {gateway.name.lower(): gateway for gateway in known} | {g.name: g for g in known}
    bound: dict[str, Remote | None] = {}
    for line, ue_id, name, *_ in rows:
        if name is not None:
            if name.lower() not in by_name:
                names = ", ".join(sorted(gateway.name for gateway in known)) or "none (see vae addgateway)"
                raise DeviceFileError(f"Line {line} names the gateway {name!r}. Those entered are: {names}.")
            gateway = by_name.get(name, by_name[name.lower()])
            if bound.setdefault(ue_id, gateway) != gateway:
                raise DeviceFileError(f"Line {line} gives {ue_id} another gateway than an earlier line does.")
    return bound


def _members(rows: Sequence[Row]) -> dict[str, set[str]]:
    dynamic = set(Group.objects.exclude(resource=None).values_list("group_id", flat=True))
    members = defaultdict(set)
    for row in rows:
        for group_id in row.groups:
            if group_id in dynamic:
                raise DeviceFileError(f"Line {row.line} names {group_id}, which is a dynamic group.")
            members[group_id].add(row.ue_id)
    return members


def _contacts(rows: Sequence[Row]) -> dict[str, dict[str, Any]]:
    contacts: dict[str, dict[str, Any]] = {}
    for row in rows:
        if row.contact and contacts.setdefault(row.ue_id, row.contact) != row.contact:
            raise DeviceFileError(f"Line {row.line} has other numbers for {row.ue_id} than an earlier line.")
    if "msisdn" in rows[0].contact:
        stored = Device.objects.exclude(msisdn="").values_list("msisdn", "ue_id")
        holders = {numbers.dialled(number): ue_id for number, ue_id in stored if ue_id not in contacts}
        for row in rows:
            if (number := row.contact["msisdn"]) and holders.setdefault(number, row.ue_id) != row.ue_id:
                raise DeviceFileError(f"Line {row.line}: {holders[number]} has the MSISDN {number} too.")
    return contacts
