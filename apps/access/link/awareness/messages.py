"""An awareness message on its way to the devices around its sender."""

import secrets
import time
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import orjson

from apps.core.devices.addresses import address
from apps.core.devices.services.inbox import Held
from apps.core.geo.circles import Circle
from apps.core.outbox.models import Priority
from apps.core.runtime.processes import broadcasts

LIFETIME = 2.0  # Seconds.
CHANNEL = "awareness"
FIRST_ID = 10**17  # Above that of any stored delivery, and within a frame id's 18 digits.

_ids = count(FIRST_ID + secrets.randbelow(8 * FIRST_ID))  # Processes start far apart.


def is_relayed(frame_id: int) -> bool:
    return frame_id >= FIRST_ID


@dataclass(slots=True, eq=False)
class Message:
    id: int
    kind: str  # Names the `DeliveryKind` that writes it for devices that are reached over HTTP.
    sender: str
    service_id: str
    lat: float
    lon: float
    radius: float
    until: float
    frame: bytes
    key: str = ""  # Its sender's name for it, by which a repeat is known.
    content: str = ""  # Tells a repeat from another message of that name.
    for_sockets: bytes = field(default=b"", init=False)  # The frame as WebSockets carry it, made once.

    @classmethod
    def new(
        cls, kind: str, sender: str, circle: Circle, frame: dict[str, Any], key: str = "", content: str = ""
    ) -> "Message":
        pk, place = next(_ids), (circle.lat, circle.lon, circle.radius)
        written = orjson.dumps({"id": f"d-{pk}", **frame})
        return cls(
            pk, kind, sender, frame["serviceId"], *place, time.time() + LIFETIME, written, key, content
        )

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Message":
        message = cls(**{name: values[name] for name in _SHARED}, frame=values["frame"].encode())
        message.until = min(message.until, time.time() + LIFETIME)  # Its machine's clock may be ahead.
        return message

    def announce(self) -> None:
        """Passes it to the link processes, other than this one."""
        broadcasts.publish(
            CHANNEL, {name: getattr(self, name) for name in _SHARED} | {"frame": self.frame.decode()}
        )

    @property
    def circle(self) -> Circle:
        return Circle(self.lat, self.lon, self.radius)

    def as_held(self) -> Held:
        """Gives it the shape of a delivery to its circle, for a bearer that publishes those by place."""
        geo_id = self.circle.geo_id
        place = address(geo_id=geo_id), geo_id, self.service_id
        return Held(
            Priority.NORMAL.value, self.id, *place, 0, "", self.until, self.frame, self.sender, kind=self.kind
        )


_SHARED = ("id", "kind", "sender", "service_id", "lat", "lon", "radius", "until", "key", "content")
