"""What the frames of the configuration APIs have in common."""

from collections.abc import Iterable
from typing import Any

from apps.access.v1ae.documents import Part
from apps.core.sbi.models import Resource
from apps.vae import coordinates


def frame_of(frame_type: str, resource: Resource, **fields: Any) -> dict[str, Any]:
    """Without the fields that are None."""
    named = {"type": frame_type, "configId": str(resource.pk)} | fields
    return {name: value for name, value in named.items() if value is not None}


def own_elements(frame: dict[str, Any]) -> list[Part]:
    """Ours on V1-AE, where the standard can neither name a configuration nor withdraw it."""
    named: list[Part] = [("x:config-id", frame["configId"])] if "configId" in frame else []
    return [*named, ("x:active", str(frame["active"]).lower())]


def polygon_element(corners: Iterable[tuple[float, float]]) -> Part:
    """Writes a V1-AE polygon from each corner's longitude and latitude."""
    return "polygon-area", [_corner(*each) for each in corners]


def _corner(lon: float, lat: float) -> Part:
    coded = {"longitude": coordinates.longitude(lon), "latitude": coordinates.latitude(lat)}
    return "corner", [(name, [("threebytes", str(value))]) for name, value in coded.items()]
