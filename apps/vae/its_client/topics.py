"""The fleet's topics: `{root}/{inQueue or outQueue}/v2x/{type}/{uuid}/{a quadkey, one digit a level}`."""

from django.conf import settings

from apps.core.devices.services.inbox import Held
from apps.core.geo import quadkeys

SERVICES = {"cam": "36", "denm": "37", "cpm": "639"}  # Their ITS application ids.
TYPES = {service_id: kind for kind, service_id in SERVICES.items()}


def _queue(name: str) -> str:
    return f"{settings.VAE_ITS_ROOT}/{name}/v2x/"


def from_vehicles() -> list[str]:
    return [f"{_queue('inQueue')}{kind}/#" for kind in SERVICES]


def to_vehicles() -> str:
    return f"{_queue('outQueue')}#"


def sender_of(topic: str) -> tuple[str, str] | None:
    """The service and the uuid, which its-client writes as it is. None outside the inQueue."""
    if not topic.startswith(queue := _queue("inQueue")):
        return None
    kind, _, rest = topic.removeprefix(queue).partition("/")
    return (SERVICES[kind], rest.partition("/")[0]) if kind in SERVICES else None


def at_tile(held: Held, tile: str) -> str:
    """A topic retains one message, so each delivery has its own uuid. The time tells two servers' apart."""
    stamp = round(held.accepted_at.timestamp() * 1e6) if held.accepted_at else 0
    digits = "/".join(tile.removeprefix(quadkeys.PREFIX))
    return f"{_queue('outQueue')}{TYPES[held.service_id]}/vae-{held.id}-{stamp:x}/{digits}"


def private(service_id: str, uuid: str) -> str:
    return settings.VAE_ITS_PRIVATE_TOPIC.format(
        root=settings.VAE_ITS_ROOT, type=TYPES[service_id], uuid=uuid
    )
