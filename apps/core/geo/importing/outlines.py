"""Lines that go around some ground. A file does not tell a zone's outline from a ring road."""

import numpy as np
import shapely

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing import repair
from apps.core.geo.importing.parts import Path, closed

GAP = 0.05  # Of a line's length. An outline that is drawn by hand ends near its start, and not on it.


def split(lines: list[Path]) -> tuple[list[Path], list[Path]]:
    """Returns the closed lines, also those that are saved in pieces, and the open ones."""
    rings: list[Path] = []
    rest: list[Path] = []
    for line in lines:
        (rings if _ends_within(line, 0) else rest).append(line)
    if len(rest) > 1 and all(len(line) > 1 and np.isfinite(line).all() for line in rest):
        merged = shapely.line_merge(shapely.multilinestrings([shapely.linestrings(line) for line in rest]))
        rest = [*map(shapely.get_coordinates, shapely.get_parts(merged))] or rest
    others: list[Path] = []
    for line in rest:
        (rings if _ends_within(line, GAP) else others).append(line)
    return rings, others


def _ends_within(line: Path, gap: float) -> bool:
    """Whether it comes back to its start, by another way than it went."""
    if len(line) < 4 or not np.isfinite(line).all():
        return False
    if np.hypot(*(line[-1] - line[0])) > gap * np.hypot(*np.diff(line, axis=0).T).sum():
        return False
    try:
        return bool(repair.filled(closed(line)).area)
    except GeometryError:  # It crosses itself too often to be filled, and may still be widened.
        return True


def has_holes(shape: shapely.Geometry) -> bool:
    return bool(shapely.get_num_interior_rings(shapely.get_parts(shape)).any())
