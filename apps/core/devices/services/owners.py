"""Which client may act as which device. An identity belongs to the client that first used it."""

from collections.abc import Sequence
from typing import NamedTuple

from django.db import transaction

from apps.core.clients.limits import Limit
from apps.core.clients.models import Client, Role
from apps.core.clients.principals import Principal, of_client
from apps.core.devices.lists.names import some_of
from apps.core.devices.models import Device, Owner
from apps.core.devices.services import registry
from apps.core.runtime.database import bulk
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import over_limit, require_identity

DEVICES = Limit("max_devices", lambda client_id: Owner.objects.filter(client=client_id).count())


class AssignmentError(ValueError):
    pass


class Claim(NamedTuple):
    principal: Principal
    ue_id: str
    pointer: str = "/ueId"
    registers: bool = True  # Only a registration takes an identity from its owner.
    vouched: bool = False  # The operator's broker has checked who it is.


def _is_free(owner: Owner) -> bool:
    """Its client may no longer use it."""
    holder = owner.client and of_client(owner.client)
    return not (holder and holder.role == Role.DEVICE and holder.may_claim(owner.ue_id))


def _outranks(principal: Principal, owner: Owner) -> bool:
    """The caller has checked that the client's identities, if it has any, name this one."""
    return not owner.assigned and (bool(principal.ids) or principal.client_id == owner.earlier_client_id)


def _read(ue_ids: Sequence[str]) -> dict[str, Owner]:
    return {each.ue_id: each for each in Owner.objects.filter(ue_id__in=ue_ids).select_related("client")}


def may_use(principal: Principal, ue_id: str) -> bool:
    if not principal.may_claim(ue_id):
        return False
    owner = _read([ue_id]).get(ue_id)
    return (
        not owner or owner.client_id == principal.client_id or _is_free(owner) or _outranks(principal, owner)
    )


def require(principal: Principal, ue_id: str, pointer: str) -> None:
    """For a request in a device's name, other than its registration."""
    if ue_id == principal.ue_id:
        return
    require_identity(principal, ue_id, pointer)
    if not Owner.objects.filter(ue_id=ue_id, client=principal.client_id).exists():
        registry.require_unbound(ue_id, registry.bound_among([ue_id]), pointer)
        if problem := claim([Claim(principal, ue_id, pointer, registers=False)])[0]:
            raise problem


@transaction.atomic(savepoint=False)
def claim(claims: Sequence[Claim]) -> list[Problem | None]:
    """In turn, with None for each that is allowed. The identities stay locked until the commit."""
    if not claims:
        return []
    ue_ids = sorted({each.ue_id for each in claims})
    bulk.insert(Owner, [{"ue_id": ue_id} for ue_id in ue_ids], registry.LOCK_EXISTING)
    owners = _read(ue_ids)
    taken: dict[str, int] = {}
    wanted: dict[int, set[str]] = {}
    for principal, ue_id, *_ in claims:
        if owners[ue_id].client_id != principal.client_id:
            wanted.setdefault(principal.client_id, set()).add(ue_id)
    room = {client_id: DEVICES.grant(client_id, len(own)) for client_id, own in wanted.items()}

    def decide(each: Claim) -> Problem | None:
        owner, client_id = owners[each.ue_id], each.principal.client_id
        if taken.get(each.ue_id, owner.client_id) == client_id:
            return None
        if each.ue_id in taken or not _is_free(owner):
            outranks = _outranks(each.principal, owner)
            if not outranks and not each.vouched:
                why = "to which the operator gave it" if owner.assigned else "which used it first"
                return problems.forbidden(each.pointer, f"belongs to another client, {why}")
            if not outranks or not each.registers:
                return None
        if room.get(client_id, 1) < 1:
            return over_limit(DEVICES, client_id)
        room[client_id] = room.get(client_id, 1) - 1
        taken[each.ue_id] = client_id
        return None

    verdicts = [decide(each) for each in claims]
    bulk.update(
        Owner, [_row(owners[ue_id], client_id) for ue_id, client_id in taken.items()], where=["ue_id"]
    )
    if unused := [ue_id for ue_id in ue_ids if ue_id not in taken and not owners[ue_id].client_id]:
        Owner.objects.filter(ue_id__in=unused, earlier_client=None).delete()
    return verdicts


def _row(owner: Owner, client_id: int) -> dict[str, object]:
    earlier = None if owner.earlier_client_id == client_id else owner.earlier_client_id
    return {"ue_id": owner.ue_id, "client_id": client_id, "earlier_client_id": earlier, "assigned": False}


def restore(registrations: Sequence[registry.Registration]) -> None:
    """What a failover has lost."""
    rows = [{"ue_id": each.ue_id, "client_id": each.client_id} for each in sorted(registrations)]
    bulk.insert(Owner, rows, "ON CONFLICT DO NOTHING")


def require_assignable(ue_ids: Sequence[str], client: Client) -> None:
    """Raises `AssignmentError` with the cause, unless the client could use all of these identities."""
    principal = of_client(client)
    if not principal or principal.role != Role.DEVICE:
        raise AssignmentError(f"{client} is not an enabled client with the role {Role.DEVICE.label}.")
    if excluded := [ue_id for ue_id in ue_ids if not principal.may_claim(ue_id)]:
        raise AssignmentError(
            f"The identities of {client} ({', '.join(client.ids)}) exclude {some_of(excluded)}. "
            "Widen them on its page first."
        )
    if bound := sorted(registry.bound_among(ue_ids)):
        raise AssignmentError(f"No client can use a device that is bound to a gateway: {some_of(bound)}.")


@transaction.atomic
def assign(ue_id: str, client: Client | None) -> None:
    """Gives an identity to a client, which keeps it for as long as it may use it.

    Without a client, the next one to use the identity gets it.
    """
    if client is None:
        Owner.objects.filter(ue_id=ue_id).delete()
        return
    require_assignable([ue_id], client)
    chosen = {"client": client, "earlier_client": None, "assigned": True}
    Owner.objects.update_or_create(ue_id=ue_id, defaults=chosen)
    ousted = Device.objects.filter(ue_id=ue_id, gateway=None).exclude(client=client)
    registry.end_routes(ousted, "The device was given to another client")
    if ousted.update(client=client, connection="", link="", token_checksum=""):
        changes.announce(Topic.DEVICE, ue_id)
