"""Accepts the core's tokens (TS 33.122 annex C), and serves the AEF security API (TS 29.222 clause 9.1)."""

import dataclasses
import logging
import re
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import quote

import jwt
from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.core.capif import certificates
from apps.core.capif.models import Invoker, Provider, Revocation
from apps.core.capif.provider import is_verdict
from apps.core.clients import principals
from apps.core.clients.models import Client, Role
from apps.core.clients.principals import Principal
from apps.core.clients.services import create_client, rights_changed
from apps.core.outbox import remotes
from apps.core.outbox.http import Answer, Failure
from apps.core.runtime.background.errands import after
from apps.core.runtime.background.housekeeping import ago
from apps.core.runtime.database.locks import locked
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem

logger = logging.getLogger(__name__)

ALGORITHMS = [f"{family}{size}" for family in ("RS", "PS", "ES") for size in (256, 384, 512)]
LEEWAY = 30  # TS 33.122 clause C.2.2 allows no more.
UNDATED = 24 * 3600  # A token without iat counts as issued this long ago.
MAX_TOKEN = 8192
_LEFT = "It has left the security context at the core"
_CALLERS_PATIENCE = 2.0  # Seconds that a call waits for the core.


def apis_in(scope: str, aef_id: str) -> set[str]:
    """The names in our own group of `3gpp#aefA:api1,api2;aefB:api3`.

    Spaces part it from further strings (TS 29.222 table 8.5.4.2.8-1), except beside its own delimiters.
    """
    strings = re.sub(r" ?([,;:]) ?(?!3gpp#)", r"\1", " ".join(scope.split())).split()
    groups = (group.rpartition(":") for each in strings for group in each.removeprefix("3gpp#").split(";"))
    return {name for aef, _, names in groups if aef == aef_id for name in names.split(",")}


def read_token(token: str) -> Principal | None:
    if len(token) > MAX_TOKEN or not (provider := Provider.in_use()):
        return None
    try:
        options: Any = {"require": ["exp", "scope"], "verify_aud": False}
        claims = jwt.decode(token, provider.token_key, ALGORITHMS, options, leeway=LEEWAY)
    except (jwt.PyJWTError, TypeError, ValueError):  # The latter two: the key is not of the algorithm's type.
        return None
    name, scope = claims.get("client_id") or claims.get("sub") or claims.get("iss"), claims["scope"]
    if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= 255 and isinstance(scope, str)):
        return None
    if not (apis := apis_in(scope, provider.aef_id)):
        return None  # It is meant for another AEF, so its holder gets no client here.

    invoker = _invoker(name)
    issued = datetime.fromtimestamp(max(int(claims["iat"]), 0), UTC) if "iat" in claims else ago(UNDATED)
    revoked = set(invoker.revocations.filter(at__gte=issued).values_list("api_name", flat=True))
    principal = principals.of_client(invoker.client, principals.checksum(token), int(claims["exp"]) + LEEWAY)
    if not principal or "" in revoked or principal.role == Role.DEVICE:
        return None
    apis -= revoked
    if apis & (closed := _outside_context(provider, invoker)) and _may_be_outdated(invoker, issued):
        _read_context(provider, invoker, _CALLERS_PATIENCE)
        closed = _outside_context(provider, invoker)
    if closed and not invoker.granted:
        return None
    return dataclasses.replace(principal, invoker=name, apis=frozenset(apis - closed))


def _outside_context(provider: Provider, invoker: Invoker) -> set[str]:
    """The published APIs that its security context lacked when the core last told us. No token opens them."""
    is_known = invoker.granted or invoker.revocations.filter(api_name="", cause=_LEFT).exists()
    return provider.api_ids.keys() - set(invoker.granted) if is_known else set()


def _may_be_outdated(invoker: Invoker, issued: datetime) -> bool:
    """Whether its context may have grown since we asked. A token's iat is in whole seconds."""
    asked_at = invoker.check_after - timedelta(seconds=settings.VAE_CAPIF_INTERVAL)
    return issued + timedelta(seconds=1) > asked_at or invoker.check_after <= timezone.now()


def _invoker(name: str) -> Invoker:
    """One that the operator has not mapped gets a client of its own, as an application server."""
    known = Invoker.objects.filter(invoker_id=name).select_related("client")
    if invoker := known.first():
        return invoker
    with locked("invokers"):
        return known.first() or Invoker.objects.create(
            invoker_id=name, client=create_client(name, Role.APP)[0]
        )


def _provider_for(principal: Principal, invoker_id: str = "") -> Provider:
    if not (provider := Provider.in_use()):
        raise Problem(
            404, "This server is not registered at a CAPIF core.", "RESOURCE_URI_STRUCTURE_NOT_FOUND"
        )
    is_core = principal.client_id == provider.core.caller_id and not principal.invoker
    if not is_core and not (invoker_id and principal.invoker == invoker_id):
        raise Problem(403, f"Only the CAPIF core{' or that invoker' * bool(invoker_id)} may ask this.")
    return provider


def _ask_for_context(provider: Provider, invoker_id: str, seconds: float | None = None) -> Answer:
    path = f"/capif-security/v1/trustedInvokers/{quote(invoker_id, safe='').replace('.', '%2E')}"
    core = certificates.core_for(provider, "AEF")
    return remotes.start_call(core, "GET", f"{path}?authenticationInfo=true", seconds=seconds).result()


def follow_context(provider: Provider, invoker: Invoker) -> datetime | None:
    """Revokes what has left its security context, since OpenCAPIF never calls Revoke_Authorization.

    Returns when to ask again. While the core gives no clear answer, its tokens stand.
    """
    if not invoker.unchecked:
        return None
    if invoker.check_after > timezone.now():
        return invoker.check_after
    _read_context(provider, invoker)
    return None


def _read_context(provider: Provider, invoker: Invoker, seconds: float | None = None) -> None:
    """Asks the core, and stores what the invoker's security context has and has lost."""
    row, asked_at = Invoker.objects.filter(pk=invoker.pk), timezone.now()
    row.update(unchecked=False, check_after=after(settings.VAE_CAPIF_INTERVAL))
    try:
        granted = _granted(provider, _ask_for_context(provider, invoker.invoker_id, seconds))
    except Failure:
        granted = None
    if granted is None:
        return
    before, invoker.granted = set(invoker.granted), sorted(granted)
    lost = sorted(before & provider.api_ids.keys() - granted) if granted else [""]
    with transaction.atomic():
        row.update(granted=invoker.granted)
        for name in lost:
            _revoke(invoker, name, _LEFT, asked_at)
            logger.info("The CAPIF core no longer authorizes %s for %s", invoker, name or "any of our APIs")
        if lost:
            rights_changed(invoker.client)


def _granted(provider: Provider, answer: Answer) -> set[str] | None:
    """The APIs of ours that a security context covers. An entry that names none covers them all."""
    if is_verdict(answer, 404):
        return set()
    entries = answer.document.get("securityInfo")
    if not (answer.ok and provider.api_ids and isinstance(entries, list)):
        return None
    return {
        name
        for entry in entries
        for name, api_id in provider.api_ids.items()
        if not isinstance(entry, dict)
        or (entry.get("aefId", provider.aef_id), entry.get("apiId", api_id)) == (provider.aef_id, api_id)
    }


def check_authentication(principal: Principal, invoker_id: str) -> None:
    """Initiate_Authentication: we can authenticate an invoker that has a security context at the core."""
    try:
        answer = _ask_for_context(_provider_for(principal, invoker_id), invoker_id)
    except Failure as failure:
        raise problems.unavailable(f"The CAPIF core cannot be asked: {failure}") from None
    if answer.status == 404:
        raise Problem(404, "The CAPIF core has no security context for this invoker.", "USER_NOT_FOUND")
    if not answer.ok:
        raise problems.unavailable(f"The CAPIF core answered {answer.summary}.")


@transaction.atomic
def revoke_authorization(principal: Principal, notification: dict[str, Any]) -> None:
    """Revoke_Authorization. An apiId that we do not know revokes all APIs, which errs on the safe side."""
    provider = _provider_for(principal)
    if notification.get("aefId", provider.aef_id) != provider.aef_id:
        raise problems.invalid("OPTIONAL_IE_INCORRECT", {"/revokeInfo/aefId": "is not this AEF's id"})
    names = {api_id: name for name, api_id in provider.api_ids.items()}
    invoker = _invoker(notification["apiInvokerId"])
    for name in {names.get(api_id, "") for api_id in notification["apiIds"]}:
        _revoke(invoker, name, notification["cause"])
    rights_changed(invoker.client)


def _revoke(invoker: Invoker, api_name: str, cause: str, at: datetime | None = None) -> None:
    at = at or timezone.now()
    earlier = invoker.revocations.filter(api_name=api_name, at__lte=at)
    (earlier if cause == _LEFT else earlier.exclude(cause=_LEFT)).delete()  # `_outside_context` reads those.
    Revocation.objects.create(invoker=invoker, api_name=api_name, cause=cause, at=at)


def revoke_for_client(client: Client, **_: Any) -> None:
    for invoker in Invoker.objects.filter(client=client):
        _revoke(invoker, "", "An operator revoked the client's tokens")
