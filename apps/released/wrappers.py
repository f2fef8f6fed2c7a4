"""Released names whose successors have another shape."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, TypeVar

from django.db import models
from django.utils import timezone

from apps.access.link import protocol
from apps.access.link.awaited import Awaited
from apps.core.clients.principals import Principal
from apps.core.devices import kinds
from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery, Device
from apps.core.devices.services import inbox, precedence
from apps.core.geo.whereabouts import Whereabouts
from apps.core.runtime import declarations
from apps.core.runtime.database import bulk, prepared, statements
from apps.core.runtime.database.tail import Tail, unread_within
from apps.core.sbi import fields, services, updates
from apps.core.sbi.models import BaseResource
from apps.core.sbi.serializers import DataType
from apps.vae.message_delivery import services as message_delivery
from apps.vae.message_delivery.models import Subscription

F = TypeVar("F", bound=Callable[..., Any])

HANDLERS = protocol.handlers()
NORTHBOUND = tuple(f"/{name}/" for name in declarations.values("published"))
RemoteKinds = models.TextChoices(  # type: ignore[call-overload]
    "Kind",
    {
        name.upper().replace("-", "_"): (name, kind.label)
        for name, kind in declarations.keyed("remote_kinds").items()
    },
)


class Subscribe(DataType):
    geoId = fields.Identifier()
    msgTopic = fields.Identifier()


def on_end(model: type[BaseResource], first: bool = False) -> Callable[[F], F]:
    def register(hook: F) -> F:
        hooks = services.end_hooks()
        hooks.insert(0 if first else len(hooks), (model, hook))
        return hook

    return register


def reporter(model: type[Delivery]) -> Callable[[F], F]:
    def register(function: F) -> F:
        name = model._meta.label_lower
        kinds.declared()[name] = replace(kinds.kind_of(name), model=model, report=function)
        return function

    return register


def write_frame(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, str, str] | None:
    name = {
        "downlink": "message_delivery.downlinkmessagedelivery",
        "group": "dynamic_group.groupannouncement",
    }
    write = kinds.kind_of(name.get(frame["type"], "")).requests.get(device.route)
    return write(device, delivery_id, frame) if write else None


def update_subscription(
    principal: Principal, subscription_id: str, document: dict[str, Any], merge: bool
) -> Subscription:
    patch = updates.Patch() if merge else None
    return updates.update(Subscription, principal, subscription_id, document, message_delivery.revise, patch)


def insert_one(instance: models.Model, provided: bulk.Sql | None = None) -> bool:
    return bool(bulk.insert_one_returning(instance, provided, "id"))


def of_senders(ue_ids: Collection[str]) -> Callable[[str, str, int], int]:
    [priority_of] = statements.ask(precedence.of_addresses([address(each) for each in ue_ids]))
    return lambda ue_id, service_id, client_id: priority_of(address(ue_id), service_id, client_id)


def read_new(tail: Tail) -> tuple[list[inbox.Held], Tail, bool]:
    ids = [row[0] for row in inbox.arrived(*tail.bounds())]
    return inbox.as_held(inbox.offered(ids, timezone.now())), tail.after(ids), len(ids) == inbox.READ_LIMIT


@prepared.rows
def unread(*bounds: int) -> Any:
    rows = Delivery.objects.filter(unread_within(*bounds)).order_by("pk")
    return rows.values_list("pk", "address", "created_at")[: inbox.READ_LIMIT]


def awaited_areas() -> dict[str, float]:
    rows = Delivery.objects.filter(held=True).exclude(geo_id="").values_list("geo_id")
    return {geo_id: until.timestamp() for geo_id, until in rows.annotate(models.Max("hold_until"))}


def entered(self: Awaited, place: Whereabouts, before: Whereabouts) -> set[str]:
    return {geo_id for geo_id in self.around(place) if not before.is_in(geo_id)}
