"""One import: its options, its limits, and what it has found so far."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import shapely

from apps.core.runtime.text.spaces import as_typed

MAX_FILE_SIZE = 256 * 1024 * 1024
MAX_BUFFER = 1_000_000  # Metres.
ROAD_EVENT_BUFFER = 30  # Metres to each side: a wide carriageway, and the error of a position.
# A few bytes of an archive, a database or a topology can stand for any number of these.
LIMITS = {
    "features": 1_000_000,
    "rings, lines and parts": 2_000_000,
    "points": 16_000_000,
    "property values": 8_000_000,
    "bytes when unpacked": MAX_FILE_SIZE,
    "bytes in its tables": MAX_FILE_SIZE,
    "files": 10_000,
    "coordinate systems": 100,
    "XML tags": 8_000_000,
    "placemarks": 1_000_000,
}


class AreaFileError(ValueError):
    pass


@dataclass(frozen=True)
class Options:
    id_property: str | None = None
    geo_id: str | None = None
    id_prefix: str | None = None
    merge: bool = False
    buffer: float | None = None
    layer: str | None = None
    crs: str | None = None
    swap_axes: bool = False
    encoding: str | None = None
    allow_partial: bool = False
    strict: bool = False
    fill_lines: bool = False
    radius_property: str | None = None


@dataclass(slots=True)
class Feature:
    geometry: Any  # As in GeoJSON, with arrays allowed for lists of positions; or `Parts`.
    properties: dict[str, Any]
    id: Any = None
    crs: str | None = None  # A code or WKT. None is WGS 84.
    layer: str = ""
    number: int = 0  # Within its layer, from 1.
    road_event: bool = False
    sizes: dict[str, Any] | None = None  # A radius and the like that it has outside its properties.
    corridor: bool = False  # Whether all its ground is that beside open lines.


@dataclass
class Job:
    options: Options
    shapes: dict[str, shapely.Geometry] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)  # What the file calls the areas, by id.
    row_numbers: set[str] = field(default_factory=set)  # The ids that look like one, and that no flag chose.
    as_saved: dict[str, str] = field(
        default_factory=dict
    )  # The file's spelling, by the id as people type it.
    name_property: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    repaired: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    layers: dict[str, bool] = field(default_factory=dict)  # Whether each was chosen.
    events: int = 0  # Road events, of which these have ended:
    ended: list[str] = field(default_factory=list)
    feed: bool = False  # A feed with nothing to load is no mistake.
    spent: Counter[str] = field(default_factory=Counter)

    def spend(self, what: str, count: int = 1) -> None:
        self.spent[what] += count
        if self.spent[what] > LIMITS[what]:
            limit = LIMITS[what]
            amount = f"{limit // 2**20} MiB{what[5:]}" if what.startswith("bytes") else f"{limit:,} {what}"
            raise AreaFileError(f"The file has more than the limit of {amount}.")

    def spend_path(self, points: int) -> None:
        self.spend("rings, lines and parts")
        self.spend("points", points)

    def wants(self, layer: str, *aliases: str) -> bool:
        """Whether `--layer` chooses it."""
        asked = as_typed(self.options.layer or "").casefold()
        chosen = not asked or asked in (as_typed(name).casefold() for name in (layer, *aliases))
        self.layers[layer] = chosen or self.layers.get(layer, False)
        return chosen

    def skip(self, subject: str, fault: str) -> None:
        self._unless_strict(subject, fault)
        self.skipped.append(f"{subject} {fault}.")

    def repair(self, subject: str, fault: str, remedy: str) -> None:
        self._unless_strict(subject, fault)
        self.repaired.append(f"{subject} {fault}. {remedy}.")

    def _unless_strict(self, subject: str, fault: str) -> None:
        if self.options.strict:
            raise AreaFileError(f"{subject} {fault}.")


def quoted(text: object) -> str:
    """A file's own words, short and safe to print."""
    return repr(str(text)[:80])


def listed(names: Any, most: int = 50) -> str:
    names = list(names)
    shown = (name if name.isprintable() and len(name) <= 300 else quoted(name) for name in names[:most])
    return ", ".join(shown) + (", ..." if len(names) > most else "")
