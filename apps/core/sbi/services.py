"""The life of a resource, and the rights that every API checks."""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import cache
from typing import Any, TypeVar
from uuid import UUID

from django.apps import apps
from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from apps.core.clients.limits import Limit
from apps.core.clients.models import Client
from apps.core.clients.principals import Principal
from apps.core.runtime import declarations
from apps.core.runtime.background.housekeeping import BATCH, only_if
from apps.core.runtime.database import prepared, statements
from apps.core.sbi import codec, features, problems
from apps.core.sbi.models import BaseResource, EndReason, Resource, live

R = TypeVar("R", bound=BaseResource)

RESOURCES = Limit(
    "max_resources", lambda client_id: Resource.objects.filter(live(), client=client_id).count()
)


def over_limit(limit: Limit, client_id: int, whose: str = "This client") -> problems.Problem:
    detail = f"{whose} {limit.refusal(client_id)}."
    if limit.drains:
        return problems.Problem(429, detail, "NF_CONGESTION_RISK", headers={"Retry-After": "30"})
    return problems.Problem(403, detail, "QUOTA_EXCEEDED")


def require_room(limit: Limit, client_id: int, wanted: int = 1, whose: str = "This client") -> None:
    if wanted and limit.grant(client_id, wanted) < wanted:
        raise over_limit(limit, client_id, whose)


def save(resource: Resource) -> None:
    """Stores a changed resource, or a new one if its client has room."""
    if resource._state.adding:
        require_room(RESOURCES, resource.client_id)
    resource.save(force_insert=(Resource,) if resource._state.adding else False)


def save_document(resource: Resource, document: dict[str, Any]) -> None:
    """For a resource of an API that has no optional features and no notifUri."""
    resource.data = features.negotiate(codec.with_times_written(document), 0)
    save(resource)


def require_identity(principal: Principal, identity: str, pointer: str) -> None:
    if not principal.may_claim(identity):
        raise problems.forbidden(pointer, "is not an identity that this client may claim")


def require_service(principal: Principal, service_id: str, pointer: str = "/serviceId") -> None:
    if not principal.may_use(service_id):
        raise problems.forbidden(pointer, "is not a V2X service that this client may use")


def require_positions(principal: Principal) -> None:
    if not Client.objects.filter(pk=principal.client_id, positions=True).exists():
        raise problems.Problem(403, "This API needs the right to positions, which the operator gives.")


def require_unchanged(resource: Resource, document: dict[str, Any], *names: str) -> None:
    for name in names:
        if resource.data and document.get(name) != resource.data.get(name):
            raise problems.forbidden(f"/{name}", "cannot be changed", "MODIFICATION_NOT_ALLOWED")


def require_scope(principal: Principal, path: str) -> None:
    if not principal.may_call(path):
        challenge = {"WWW-Authenticate": 'Bearer error="insufficient_scope"'}
        raise problems.Problem(
            403, "The token's scope does not name this API of this AEF.", headers=challenge
        )


def require_one_of(document: dict[str, Any], first: str, second: str, unless: str = "") -> None:
    """Exactly one of two attributes, or neither if `unless` is there."""
    if first in document and second in document:
        reasons = {f"/{first}": f"rules out {second}", f"/{second}": f"rules out {first}"}
        raise problems.invalid("OPTIONAL_IE_INCORRECT", reasons)
    if not document.keys() & {first, second, unless}:
        others = " or ".join(filter(None, (second, unless)))
        raise problems.invalid(
            "MANDATORY_IE_MISSING", {f"/{first}": f"is required, unless {others} is given"}
        )


def expiry_in(seconds: float) -> datetime:
    """To the millisecond, as a response shows it."""
    time = timezone.now() + timedelta(seconds=seconds)
    return time - timedelta(microseconds=time.microsecond % 1000)


def granted_expiry(requested: datetime | None) -> datetime | None:
    """The `duration` that was asked for, cut to the operator's longest lifetime."""
    if not settings.VAE_MAX_LIFETIME:
        return requested
    longest = expiry_in(settings.VAE_MAX_LIFETIME)
    return min(requested or longest, longest)


def with_expiry(document: dict[str, Any], name: str = "duration") -> tuple[dict[str, Any], datetime | None]:
    """The document as its response shows it, and the expiry that was granted."""
    expires_at = granted_expiry(document.get(name))
    return document | ({name: codec.write_time(expires_at)} if expires_at else {}), expires_at


def find(resources: QuerySet[R], principal: Principal, **lookup: Any) -> R:
    """The client's own live resource. Any other is 404, so that its existence is not revealed."""
    try:
        return _own(resources.model, resources.filter(**lookup), principal)
    except ValidationError:  # It is not a UUID.
        return _own(resources.model, (), principal)


def find_by_id(model: type[R], principal: Principal, resource_id: str) -> R:
    """The same, faster."""
    return find_by_uuid(model, principal, resource_id, _by_id(model))


def find_by_uuid(model: type[R], principal: Principal, text: str, read: Callable[[UUID], Iterable[R]]) -> R:
    """Finds the client's own live resource among the rows that `read` gives for a UUID."""
    try:
        key = UUID(text)
    except ValueError:
        return _own(model, (), principal)
    return _own(model, read(key), principal)


@cache
def _by_id(model: type[R]) -> Callable[..., list[R]]:
    return prepared.rows(lambda key: model._default_manager.filter(pk=key))


def _own(model: type[R], found: Iterable[R], principal: Principal) -> R:
    for resource in found:
        if resource.client_id == principal.client_id and resource.state == "active":
            return resource
    raise problems.Problem(404, f"This client has no such {model._meta.verbose_name}.", model.not_found_cause)


@cache
def end_hooks() -> list[tuple[type[BaseResource], Callable[[Any], None]]]:
    """What else must stop when such a resource ends, as the apps declare it."""
    return [
        (apps.get_model(model), config.find(name))
        for config in declarations.configs()
        for model, name in config.on_end
    ]


@transaction.atomic
def end(resource: BaseResource, reason: EndReason) -> bool:
    """DELETE, Revoke and expiry all come here. Returns false if the resource had ended already."""
    resource = resource.specific()
    table = Resource if isinstance(resource, Resource) else type(resource)
    now = timezone.now()
    if not _mark_ended(table, resource.pk, now, reason):
        return False
    resource.ended_at, resource.end_reason = now, reason
    # An API's own hook runs before those of the core, which are declared for a base class.
    for model in type(resource).__mro__:
        for hooked, hook in end_hooks():
            if hooked is model:
                hook(resource)
    return True


def _mark_ended(table: type[BaseResource], pk: object, now: datetime, reason: EndReason) -> bool:
    text = (
        f"UPDATE {table._meta.db_table} SET ended_at = %s, end_reason = %s "
        "WHERE id = %s AND ended_at IS NULL RETURNING id"
    )
    return bool(statements.run(statements.Sql(text, [now, str(reason), pk]))[0])


def end_if_expired(resources: QuerySet[R]) -> QuerySet[R]:
    """Those that still live. It ends the others ahead of the sweep, so that their names are free."""
    for resource in resources.filter(ended_at=None, expires_at__lte=timezone.now()):
        end(resource, EndReason.EXPIRED)
    return resources.filter(ended_at=None)


@only_if(lambda now: Resource.objects.filter(ended_at=None, expires_at__lte=now))
def end_expired_resources() -> int:
    expired = list(Resource.objects.filter(ended_at=None, expires_at__lte=timezone.now())[:BATCH])
    for resource in expired:
        end(resource, EndReason.EXPIRED)
    return len(expired)
