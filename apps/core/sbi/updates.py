"""POST, PUT, and PATCH with a JSON merge patch (RFC 7396)."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

from django.db import transaction

from apps.core.clients.principals import Principal
from apps.core.sbi import codec
from apps.core.sbi.models import Resource
from apps.core.sbi.serializers import DataType
from apps.core.sbi.services import find

R = TypeVar("R", bound=Resource)
Document = dict[str, Any]


class Patch(NamedTuple):
    whole: Collection[str] = ()  # Attributes that it replaces, since merging would mix two alternatives.
    result_type: type[DataType] | None = None  # What the merged document must still be.

    def applied(self, stored: Document, patch: Document) -> Document:
        kept = {name: value for name, value in stored.items() if name not in self.whole or name not in patch}
        result = merged(kept, codec.with_times_written(patch))
        return self.result_type.read(result) if self.result_type else result


def merged(target: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    result = dict(target) if isinstance(target, dict) else {}
    for name, value in patch.items():
        if value is None:
            result.pop(name, None)
        else:
            result[name] = merged(result.get(name), value)
    return result


@transaction.atomic
def create(
    model: type[R],
    principal: Principal,
    document: Document,
    revise: Callable[[Principal, R, Document, Document], None],
) -> R:
    """For a resource whose POST follows the rules of its PUT. `revise` gets it unsaved, with no `data`."""
    resource = model(client_id=principal.client_id)
    revise(principal, resource, document, document)
    return resource


@transaction.atomic
def update(
    model: type[R],
    principal: Principal,
    resource_id: str,
    request: Document,
    revise: Callable[[Principal, R, Document, Document], None],
    patch: Patch | None = None,
) -> R:
    """`revise` gets the locked resource, its whole new document, and the request as it came."""
    resource: Any = find(model._default_manager.select_for_update(), principal, pk=resource_id)
    revise(principal, resource, patch.applied(resource.data, request) if patch else request, request)
    return resource
