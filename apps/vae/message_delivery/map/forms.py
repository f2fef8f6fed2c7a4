import base64
import math
import re
import secrets
from datetime import datetime
from typing import Any

import shapely
from django import forms
from django.utils import timezone

from apps.core import payloads
from apps.core.geo import shapes
from apps.core.payloads import descriptions, units
from apps.core.sbi import areas, codec
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType
from apps.core.sbi.services import expiry_in, granted_expiry
from apps.vae.message_delivery.map.sending import has_vehicles

ROADSIDE_UNIT = 15
MAX_MINUTES = 365 * 24 * 60
LABELS = {"geoArea": "The shape", "serviceId": "The service", "payload": "The message"}


class HazardForm(forms.Form):
    """Gathers a delivery. What the API checks is left to the API."""

    area = forms.JSONField(label="Shape", error_messages={"required": "Draw a circle or a polygon."})
    service = forms.CharField(initial="37")
    minutes = forms.IntegerField(initial=10, min_value=1, max_value=MAX_MINUTES)
    content = forms.ChoiceField(choices=[("denm", "DENM"), ("text", "Text"), ("base64", "Base64")])
    cause = forms.TypedChoiceField(
        choices=sorted(descriptions.CAUSES.items(), key=lambda cause: cause[1]),
        coerce=int,
        initial=3,
        required=False,
    )
    message = forms.CharField(required=False, strip=False, widget=forms.Textarea({"rows": 3}))

    def clean_service(self) -> str:
        """Refuses what looks like several ids, unless a vehicle has registered for just that."""
        service_id = self.cleaned_data["service"]
        if re.search(r"[,;\s]", service_id) and not has_vehicles(service_id):
            raise forms.ValidationError(
                f"No vehicle has registered for “{service_id[:80]}”. A hazard has one service id, "
                "so send one for each."
            )
        return service_id

    def clean(self) -> None:
        data = self.cleaned_data
        needed = "cause" if data.get("content") == "denm" else "message"
        if needed in data and not str(data[needed]).strip():
            self.add_error(needed, self.fields[needed].error_messages["required"])
        if needed == "cause" and data.get("minutes", 0) * 60 > units.MAX_VALIDITY:
            self.add_error("minutes", f"A DENM is valid for at most {units.MAX_VALIDITY // 60} minutes.")

    def faults(self) -> list[str]:
        return [f"{self[name].label}: {' '.join(map(str, errors))}" for name, errors in self.errors.items()]

    def document(self) -> dict[str, Any]:
        data = self.cleaned_data
        until = expiry_in(data["minutes"] * 60)
        if data["content"] == "base64":
            payload = "".join(data["message"].split())
        elif data["content"] == "text":
            payload = base64.b64encode(data["message"].replace("\r\n", "\n").encode()).decode()
        else:
            payload = base64.b64encode(self._denm(granted_expiry(until) or until)).decode()
        where = {"geoArea": data["area"], "serviceId": data["service"]}
        return where | {"duration": codec.write_time(until), "payload": payload}

    def _denm(self, until: datetime) -> bytes:
        """Each is an event of its own, under a pseudonym."""
        lat, lon, reach = _extent(Drawn.read({"geoArea": self.cleaned_data["area"]})["geoArea"])
        return payloads.denm(
            secrets.randbits(32),
            0,
            lat,
            lon,
            cause=self.cleaned_data["cause"],
            distance=reach,
            validity=math.ceil((until - timezone.now()).total_seconds()),
            station_type=ROADSIDE_UNIT,
        )


class Drawn(DataType):
    geoArea = areas.GeographicArea()


def _extent(area: dict[str, Any]) -> tuple[float, float, float]:
    """A point within it, and the distance from there that covers it."""
    if circle := areas.as_circle(area):
        return circle.lat, circle.lon, circle.radius
    outline = areas.outline(area)
    point = max(shapely.get_parts(outline), key=shapely.area).point_on_surface()
    edge = shapely.get_coordinates(outline)
    return point.y, point.x, max(shapes.WGS84.inv(point.x, point.y, *each)[2] for each in edge)


def faults_of(problem: Problem) -> list[str]:
    """In the form's words, where the API names an attribute."""
    faults = []
    for pointer, reason in problem.invalid_params.items():
        name, _, part = pointer[1:].partition("/")
        faults.append(f"{LABELS.get(name, name)}{part and f' ({part})'} {reason}.")
    return faults or [problem.detail]
