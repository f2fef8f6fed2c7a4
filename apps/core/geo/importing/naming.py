"""Which property gives each feature its geoId."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from django.conf import settings

from apps.core.geo import circles, quadkeys
from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing.job import Feature, Job, listed, quoted
from apps.core.runtime.text.spaces import as_typed, plain

OWN_ID = ""  # The member `id` of a feature, beside its properties.
DEFAULTS = ("geoid", OWN_ID, "id", "code", "name")
NAME_LIKE = re.compile(r"name|naam|navn|namn|nimi|nazwa|nazev|(^|_)nom(e|bre)?($|_)|^(title|label|gen)$")
ROWS = 10_000  # A larger number is taken for a code, such as a postcode, unless the file is that long.
_MAX_NAME = 300


def text_of(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # Spreadsheets and shapefiles turn the code 92004 into 92004.0.
    return str(value).strip() if type(value) in (str, int) else ""


@lru_cache(8)  # The features of a file have the same few lists of properties.
def _spellings(keys: tuple[str, ...]) -> dict[str, str]:
    return {key.strip().lower(): key for key in keys}


def _lookup(feature: Feature, keys: Sequence[str]) -> tuple[str, str]:
    """The first of these properties that has a value, as the file spells it, and that value."""
    spellings = _spellings(tuple(feature.properties))
    for key in keys:
        if key == OWN_ID:
            value = feature.id
        else:
            key = key if key in feature.properties and len(keys) < 3 else spellings.get(key.lower(), key)
            value = feature.properties.get(key)
        if value is not None and (text := text_of(value)):
            return key, text
    return OWN_ID, ""


@lru_cache(8)
def _name_keys(keys: tuple[str, ...]) -> list[str]:
    return ["name", *(key for key in keys if NAME_LIKE.search(key.lower()))]


def _name(feature: Feature) -> tuple[str, str]:
    return _lookup(feature, _name_keys(tuple(feature.properties)))


def chosen_id(feature: Feature, job: Job) -> str:
    """The value of the property that --id-property names."""
    return _lookup(feature, [job.options.id_property])[1] if job.options.id_property else ""


def subject(feature: Feature, job: Job) -> str:
    """How messages call it."""
    label = chosen_id(feature, job) or _lookup(feature, DEFAULTS)[1]
    name = _name(feature)[1]
    labels = ", ".join(map(quoted, filter(None, dict.fromkeys([label, name]))))
    layer = f" of {quoted(feature.layer)}" if len(job.layers) > 1 and feature.layer else ""
    return f"Feature {feature.number}{layer}" + (f" ({labels})" if labels else "")


class Namer:
    def __init__(self, features: Sequence[Feature], job: Job, file_name: str) -> None:
        self.features, self.job, self.file_name = features, job, file_name
        self.sources: Counter[str] = Counter()
        self.keys: Sequence[str] = DEFAULTS
        if chosen := job.options.id_property:
            self.keys = [chosen, OWN_ID] if chosen.lower() == "id" else [chosen]
        elif len(features) > 1 and all(_lookup(each, ["id"])[1] == "0" for each in features):
            self.keys = [key for key in DEFAULTS if key != "id"]  # It tells no two apart.

    def geo_id(self, feature: Feature) -> str:
        options, key = self.job.options, None
        if options.geo_id is not None:
            source, value = "--id", options.geo_id
        else:
            event = ("road_event_id",) if feature.road_event and not text_of(feature.id) else ()
            key, value = _lookup(feature, self.keys if options.id_property else (*event, *self.keys))
            source = f"the property {quoted(key)}" if key else "the features' own 'id'"
            if not value and (options.id_property or len(self.features) > 1):
                raise GeometryError(self._lacks_id(feature))
            if not value:
                key, source, value = None, "the file's name", self.file_name
        geo_id = _checked((options.id_prefix or "") + value)
        if (typed := as_typed(geo_id) if options.geo_id is None else plain(geo_id)) != geo_id:
            self.job.as_saved[typed], geo_id = geo_id, _checked(typed)
        self.sources[source] += 1
        name_property, name = _name(feature)
        if (
            name
            and (name != geo_id or value.isdecimal())
            and (options.geo_id is None or len(self.features) == 1)
        ):
            self._keep_name(geo_id, name)
            self.job.name_property = name_property
        if (
            value.isdecimal()
            and key is not None
            and not options.id_property
            and self._is_row_number(key, value)
        ):
            self.job.row_numbers.add(geo_id)
        return geo_id

    def _keep_name(self, geo_id: str, name: str) -> None:
        """Records an area's name. One that is merged from several features gets all of theirs."""
        name = as_typed(name[:_MAX_NAME]).encode(errors="replace").decode().replace("\0", "")
        known = self.job.names.setdefault(geo_id, name)
        if f", {name}, " not in f", {known}, ":
            self.job.names[geo_id] = f"{known}, {name}"[:_MAX_NAME]

    def _is_row_number(self, key: str, value: str) -> bool:
        unpadded = value == str(int(value))  # Leading zeros mark a code.
        return (
            key.strip().lower() in (OWN_ID, "id") and unpadded and int(value) < ROWS + 2 * len(self.features)
        )

    def _lacks_id(self, feature: Feature) -> str:
        chosen = self.job.options.id_property
        missing = f"has no property {chosen!r}" if chosen else "has no id"
        known = listed(feature.properties) or "none"
        return f"{missing}. Name it with --id-property or --id. Its properties: {known}{self.advice(feature)}"

    def advice(self, feature: Feature) -> str:
        unique = []
        for key in list(feature.properties)[:50]:
            values = {plain(text_of(each.properties.get(key))) for each in self.features}
            if len(values - {""}) == len(self.features) > 1:
                unique.append(key)
        advice = f". These differ for every feature: {listed(unique)}" if unique else ""
        if len(layers := dict.fromkeys(each.layer for each in self.features)) > 1:
            advice += f". With --layer, only one of these is read: {listed(layers)}"
        return advice

    def summary(self) -> str:
        if len(self.sources) == 1:
            return f"Ids come from {next(iter(self.sources))}."
        return f"Ids come from {' and '.join(f'{key} ({count})' for key, count in self.sources.items())}."


def _checked(name: str) -> str:
    if re.search("[\udc80-\udcff]", name):
        raise GeometryError("has an id in an unknown encoding. Name it with --encoding, such as cp1252")
    if control := re.search("[\0-\x1f]", name):
        raise GeometryError(f"needs an id of printable characters, but has {control[0]!r} in it")
    if not name or len(name) > settings.VAE_MAX_IDENTIFIER or re.search("[\ud800-\udfff]", name):
        raise GeometryError(f"needs an id of 1 to {settings.VAE_MAX_IDENTIFIER} printable characters")
    if name.startswith(quadkeys.PREFIX):
        raise GeometryError(f"has an id that starts with {quadkeys.PREFIX}, which is kept for quadkeys")
    if circles.is_meant(name):
        raise GeometryError("has an id that starts with geo:, which is kept for circles")
    return name
