from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from django.db import transaction

from apps.core.devices import numbers
from apps.core.devices.models import Device, Group, gateways
from apps.core.devices.services import groups, registry
from apps.core.devices.spreadsheet import DeviceFileError, Row
from apps.core.outbox.models import Remote
from apps.core.runtime.database import bulk


@transaction.atomic
def load_devices(rows: Sequence[Row]) -> str:
    """Adds to groups and never takes away. Returns a summary."""
    known = list(Remote.objects.filter(gateways()))
    by_name = {"": None} | {gateway.name.lower(): gateway for gateway in known} | {g.name: g for g in known}
    dynamic = set(Group.objects.exclude(resource=None).values_list("group_id", flat=True))
    bound: dict[str, Remote | None] = {}
    members = defaultdict(set)
    for line, ue_id, name, group_ids, _ in rows:
        if name is not None:
            if name.lower() not in by_name:
                names = ", ".join(sorted(gateway.name for gateway in known)) or "none (see vae addgateway)"
                raise DeviceFileError(f"Line {line} names the gateway {name!r}. Those entered are: {names}.")
            gateway = by_name.get(name, by_name[name.lower()])
            if bound.setdefault(ue_id, gateway) != gateway:
                raise DeviceFileError(f"Line {line} gives {ue_id} another gateway than an earlier line does.")
        for group_id in group_ids:
            if group_id in dynamic:
                raise DeviceFileError(f"Line {line} names {group_id}, which is a dynamic group.")
            members[group_id].add(ue_id)

    ue_ids, before = sorted({row.ue_id for row in rows}), Device.objects.count()
    bulk.insert(Device, [{"ue_id": ue_id} for ue_id in ue_ids], "ON CONFLICT DO NOTHING")
    registry.bind(bound)
    _save_contacts(rows)
    for group_id, added in members.items():
        groups.add_members(Group.objects.get_or_create(group_id=group_id)[0], added)
    new, behind = Device.objects.count() - before, sum(map(bool, bound.values()))
    return f"Devices loaded: {len(ue_ids)} ({new} new), {behind} behind a gateway, in {len(members)} groups."


def _save_contacts(rows: Sequence[Row]) -> None:
    contacts: dict[str, dict[str, Any]] = {}
    for row in rows:
        if row.contact and contacts.setdefault(row.ue_id, row.contact) != row.contact:
            raise DeviceFileError(f"Line {row.line} has other numbers for {row.ue_id} than an earlier line.")
    if "msisdn" in rows[0].contact:
        # Cleared first, so that two devices can swap theirs.
        bulk.update(Device, [{"ue_id": ue_id, "msisdn": ""} for ue_id in contacts], where=["ue_id"])
        stored = Device.objects.exclude(msisdn="").values_list("msisdn", "ue_id")
        holders = {numbers.dialled(number): ue_id for number, ue_id in stored}
        for row in rows:
            if (number := row.contact["msisdn"]) and holders.setdefault(number, row.ue_id) != row.ue_id:
                raise DeviceFileError(f"Line {row.line}: {holders[number]} has the MSISDN {number} too.")
    bulk.update(Device, [{"ue_id": ue_id, **own} for ue_id, own in contacts.items()], where=["ue_id"])
