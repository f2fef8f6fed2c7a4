"""A delivery in a few words of plain text, for the console. None of them costs a query."""

import re
from typing import Any

from apps.core import payloads
from apps.core.devices import addresses
from apps.core.devices.models import Cause, Delivery
from apps.core.geo import circles, quadkeys
from apps.core.outbox.contents import payload_of

MADE_UP = re.compile(r"[a-z]+:[0-9a-f]{24}")  # The geoId of an unlisted area, which tells a reader nothing.

# Each is worded for now, and for the end of the hold.
_CAUSES = {
    Cause.DISABLED: "Its client {is} disabled",
    Cause.NO_GROUP: "There {is} no {to}",
    Cause.NO_MEMBERS: "No device {is} in {to}",
    Cause.UNKNOWN_AREA: "There {is} no {area} among the loaded areas",
    Cause.EMPTY_AREA: "No device{for_service} {has} been reached in {area}",
    Cause.NEVER_SEEN: "{who} {has} never connected",
    Cause.OFFLINE: "{who} {is} offline",
    Cause.NOT_MEMBER: "{who} {is} not in {to}",
    Cause.SENDER: "{who} {is} its sender, which gets no copy",
    Cause.OTHER_SERVICE: "{who} {is} not registered for service {service}",
    Cause.NO_POSITION: "{who} {has} no fresh position, and {has} not subscribed to {area}",
    Cause.OUTSIDE: "{who} {is} outside {area}",
    Cause.CONNECTED_LATER: "{who} {has} connected after it came, and it {is} not stored for latecomers",
    Cause.FOREIGN_GROUP: "{who} {is} in {to}, but that {is} another client's",
    Cause.FOLLOWED_LATER: "{who} {has} subscribed to {to} only after it came",
    Cause.SILENT: "{who} {is} online and a recipient, but {has} not acknowledged the frame",
}


def says(delivery: Delivery) -> str:
    frame = delivery.content if delivery.frame else {}
    if (payload := payload_of(frame)) is not None:
        return payloads.describe(payload)
    return " ".join(filter(None, (frame.get("type"), frame.get("ref"))))


def area(geo_id: str, geo_area: dict[str, Any] | None = None) -> str:
    """`geo_area` is the GeographicArea that the geoId was made up for."""
    if circle := circles.named(geo_id):
        radius = f"{circle.radius:.0f} m" if circle.radius < 1000 else f"{circle.radius / 1000:.4g} km"
        return f"{radius} around {_point(circle.lat, circle.lon)}"
    if not geo_area and MADE_UP.fullmatch(geo_id):
        return "the area of its resource"
    if not geo_area:
        return f"tile {geo_id}" if quadkeys.is_tile(geo_id) else f"area {geo_id}"
    if geo_area["shape"] == "POLYGON":
        corners = geo_area["pointList"]
        return f"a polygon of {len(corners)} corners at {_point(**corners[0])}"
    shape = "an arc" if geo_area["shape"] == "ELLIPSOID_ARC" else "an ellipse"
    return f"{shape} around {_point(**geo_area['point'])}"


def area_of(delivery: Delivery) -> str:
    return area(delivery.geo_id, delivery.data.get("geoArea"))


def recipients(delivery: Delivery) -> str:
    kind, name = addresses.kind_of(delivery.address), addresses.name_of(delivery.address)
    if kind == addresses.GEO:
        return area(name, delivery.data.get("geoArea"))
    return f"{kind} {name}"


def why(delivery: Delivery, cause: str, who: str = "") -> str:
    """Words a `Cause`, in the past tense once the hold has ended. `who` is a member of its group."""
    words = {"is": "is", "has": "has"} if delivery.held else {"is": "was", "has": "had"}
    words |= {
        "who": who or addresses.name_of(delivery.address),
        "to": recipients(delivery),
        "area": area_of(delivery),
        "service": delivery.service_id,
        "for_service": f" with service {delivery.service_id}" if delivery.service_id else "",
    }
    return _CAUSES[Cause(cause)].format_map(words) if cause in _CAUSES else cause


def _point(lat: float, lon: float) -> str:
    return f"{round(lat, 4):.7g}, {round(lon, 4):.7g}"
