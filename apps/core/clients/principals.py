"""Turns a bearer token into the rights behind it."""

import hashlib
import math
import time
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from fnmatch import fnmatchcase
from typing import Any

from django.conf import settings
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.runtime import declarations
from apps.core.runtime.database import prepared
from apps.core.runtime.models import Topic

CACHE_SECONDS = 1.0  # A revocation has 2 s to take effect.
CACHE_SIZE = 10_000
RIGHTS = "rights"  # A topic of the change feed: a client whose rights were edited, and whose tokens hold.


@dataclass(frozen=True, slots=True)
class Principal:
    """A client, as it was when its token was checked."""

    client_id: int
    role: str
    ids: list[str]
    services: list[str]
    release16: bool
    rate_limit: int
    token_checksum: str
    token_expires: float
    invoker: str = ""  # With a token of the CAPIF core: whose it is,
    apis: frozenset[str] | None = None  # and the only APIs that it opens.
    ue_id: str = ""  # On the device link: the identity that it has registered.

    def may_call(self, path: str) -> bool:
        return self.apis is None or path.split("/")[1] in self.apis

    def may_claim(self, identity: str) -> bool:
        return not self.ids or any(fnmatchcase(identity, pattern) for pattern in self.ids)

    def may_use(self, service_id: str) -> bool:
        return not self.services or service_id in self.services

    def with_rights_of(self, other: "Principal") -> "Principal":
        """The same token and identity, with the rights of a later reading of its client."""
        names = "role", "ids", "services", "release16", "rate_limit"
        return replace(self, **{name: getattr(other, name) for name in names})

    def is_revoked_by(self, changes: Mapping[str, Container[str]]) -> bool:
        """`changes` holds the keys of the change feed, by topic."""
        tokens, clients = changes.get(Topic.TOKEN, ()), changes.get(Topic.CLIENT, ())
        return self.token_checksum in tokens or str(self.client_id) in clients


def bearer_token(authorization: str) -> str:
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def checksum(token: str) -> str:
    """As django-oauth-toolkit stores it."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def of_client(client: Client, token_checksum: str = "", expires: float = math.inf) -> Principal | None:
    """For a caller that something other than a token of ours vouches for."""
    rights = client.role, client.ids, client.services, client.release16
    rate = client.rate_limit or settings.VAE_RATE_LIMIT
    return Principal(client.pk, *rights, rate, token_checksum, expires) if client.enabled else None


def of_clients(client_ids: Sequence[int]) -> list[Principal | None]:
    """Reads the present rights of each client. A disabled one has none."""
    found = Client.objects.in_bulk(client_ids)
    return [of_client(found[pk]) if pk in found else None for pk in client_ids]


def _foreign(token: str) -> Principal | None:
    """Another issuer's JWT. Our own tokens have no dots."""
    readers = declarations.listed("token_readers") if token.count(".") == 2 else ()
    return next(filter(None, (read(token) for read in readers)), None)


@prepared.rows
def _holders(checksums: set[str], now: datetime) -> Any:
    return Client.objects.filter(
        enabled=True,
        application__accesstoken__token_checksum__in=checksums,
        application__accesstoken__expires__gt=now,
    ).values_list(
        *("pk", "role", "ids", "services", "release16", "rate_limit"),
        *("application__accesstoken__token_checksum", "application__accesstoken__expires"),
    )


def look_up(tokens: Iterable[str]) -> list[Principal | None]:
    tokens = list(tokens)
    checksums = [checksum(token) for token in tokens]
    rows = _holders(set(checksums), timezone.now())
    found = {
        key: Principal(
            pk, role, ids, services, old, rate or settings.VAE_RATE_LIMIT, key, expires.timestamp()
        )
        for pk, role, ids, services, old, rate, key, expires in rows
    }
    return [found.get(key) or _foreign(token) for key, token in zip(checksums, tokens, strict=True)]


_cache: dict[str, tuple[float, Principal]] = {}


def authenticate(token: str) -> Principal | None:
    """Like `look_up`, but asks the database only once a second for each token."""
    now = time.monotonic()
    cached = _cache.get(token)
    if cached and now < cached[0]:
        return cached[1] if time.time() < cached[1].token_expires else None
    [principal] = look_up([token])
    if principal:
        if len(_cache) >= CACHE_SIZE:
            forget()
        _cache[token] = (now + CACHE_SECONDS, principal)
    return principal


def forget() -> None:
    _cache.clear()
