"""MSGin5G addresses (TS 29.538 clause 9.1.5.2.3): whose they are, and who may use them."""

from urllib.parse import urlsplit

from django.db.models import Q

from apps.core.clients.models import Role
from apps.core.clients.principals import Principal
from apps.core.devices.models import Device
from apps.core.devices.services import owners
from apps.core.outbox.models import Remote
from apps.core.sbi import fields, problems
from apps.core.sbi.models import live
from apps.core.sbi.serializers import DataType
from apps.core.sbi.services import require_identity
from apps.msgin5g.registration import remotes
from apps.msgin5g.registration.models import ASRegistration
from apps.msgin5g.registration.party import AS, TYPES, Party


class Address(DataType):
    addrType = fields.Enumeration(*TYPES, required=True)
    addr = fields.Identifier(required=True)


def domain(name: str) -> str:
    """Of `meter@iot.example` or `https://iot.example/meter`."""
    try:
        return (urlsplit(name).hostname or "") if "://" in name else name.partition("@")[2].rpartition("@")[2]
    except ValueError:
        return ""


def peers() -> list[Remote]:
    return list(Remote.in_use(remotes.PEER))


def serving(name: str, among: list[Remote] | None = None) -> Remote | None:
    """The peer that serves this name's domain."""
    if not (own := domain(name)):
        return None
    return next((peer for peer in (peers() if among is None else among) if peer.is_serving(own)), None)


def calling_peer(principal: Principal, name: str) -> Remote | None:
    """The entry of the peer that calls with this client, and names itself or one of its own."""
    entries = Remote.in_use(remotes.PEER).filter(Q(caller=principal.client_id) | Q(caller=None))
    if own := [peer for peer in entries if peer.caller_id]:
        return own[0]
    return next(
        (peer for peer in entries if name == peer.api_root or peer.is_serving(domain(name) or name)), None
    )


def registration_of(as_svc_id: str) -> ASRegistration | None:
    return ASRegistration.objects.filter(live(), as_svc_id=as_svc_id).first()


def require_own(principal: Principal, party: Party, pointer: str = "/oriAddr") -> None:
    """A sender can claim only its own identities."""
    require_identity(principal, party.name, pointer)
    if principal.role == Role.PEER:
        peer = calling_peer(principal, party.name)
        is_its_own = peer and peer.is_serving(domain(party.name))
        # An application server's messages cross only where the operator has entered its domain.
        if not is_its_own and (peer or party.kind == AS):
            raise problems.forbidden(pointer, "is not in a domain that this peer serves")
    elif party.kind == AS:
        registration = registration_of(party.name)
        if not registration or registration.client_id != principal.client_id:
            raise problems.forbidden(pointer, "is not an application server that this client has registered")
    elif principal.role == Role.APP:
        raise problems.forbidden(pointer, "names a UE, which needs a device, gateway or peer client")
    elif principal.role == Role.GATEWAY:
        _require_behind(principal, party, pointer)
    else:
        owners.require(principal, party.name, pointer)


def _confined_to(principal: Principal) -> list[Remote]:
    """The gateways for whose devices alone this client speaks. A broadcast may reach any device."""
    entries = list(Remote.objects.filter(caller=principal.client_id))
    return entries if all(entry.kind in remotes.GATEWAYS for entry in entries) else []


def _require_behind(principal: Principal, party: Party, pointer: str) -> None:
    if (entries := _confined_to(principal)) and not Device.objects.filter(
        ue_id=party.name, gateway__in=entries
    ):
        raise problems.forbidden(pointer, "is not bound to this gateway")


def require_broadcaster(principal: Principal) -> None:
    if _confined_to(principal):
        raise problems.forbidden("/oriAddr", "is not bound to this gateway")
