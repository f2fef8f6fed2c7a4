"""The ground that rings of longitudes and latitudes enclose: across the antimeridian, and around a pole."""

import numpy as np
import shapely

from apps.core.geo.geometry import GeometryError, onto_map
from apps.core.geo.importing import repair
from apps.core.geo.importing.parts import Path, closed

Repairs = list[tuple[str, str]]  # What was wrong, and what was done.

EDGE = np.array([180.0, 90.0])
ROUNDING = 1e-6  # Degrees. Conversions leave the edge of the map at values such as 180.00000000000006.
NOTHING = shapely.Polygon()


def in_degrees(path: Path) -> Path:
    size = np.abs(path)
    if (size < EDGE - ROUNDING).all():
        return path
    path = np.where(np.abs(size - EDGE) <= ROUNDING, np.copysign(EDGE, path), path)
    wrong = path[~(np.abs(path) <= (360, 90)).all(axis=1)]
    if not len(wrong):
        return path
    lon, lat = wrong[0]
    if not np.isfinite(wrong[0]).all():
        raise GeometryError(
            f"has the position [{lon:.12g}, {lat:.12g}], which is not in degrees or any other unit"
        )
    if abs(lon) <= 90 and abs(lat) <= 180:
        raise GeometryError(
            f"has the latitude {lat:.12g}. The longitude belongs first, so they may be swapped. "
            "If so, give --swap-axes, which swaps every feature"
        )
    raise GeometryError(
        f"has the position [{lon:.12g}, {lat:.12g}], which is not in degrees. "
        "If the file is projected, name its coordinate system with --crs"
    )


def of_polygons(polygons: list[list[Path]], repairs: Repairs, may_overlap: bool = False) -> shapely.Geometry:
    shapes = [shape for rings in polygons if not (shape := _polygon(rings, repairs)).is_empty]
    if len(shapes) < 2:
        return shapes[0] if shapes else NOTHING
    together = shapely.multipolygons(shapely.get_parts(shapes))
    if together.is_valid:
        return together
    joined = shapely.union_all(shapes)
    if not may_overlap and joined.area < together.area * (1 - 1e-9):
        repairs.append(("has parts that overlap", "They were joined"))
    return joined


def _polygon(paths: list[Path], repairs: Repairs) -> shapely.Geometry:
    rings, caps = [], False
    for path in paths:
        ring = closed(path)
        if len(ring) < 4 or (len(ring) < 8 and len({*map(tuple, ring.tolist())}) < 3):
            repairs.append(("has a ring with fewer than three different points", "It was left out"))
            continue
        if ring is not path:
            repairs.append(("has a ring that is not closed", "It was closed"))
        ring, cap = _unwrapped(ring)
        rings.append(ring)
        caps |= cap
    if not rings:
        return NOTHING
    if caps:
        drawn = [shapely.polygons(ring) for ring in rings]
        fault = next((shapely.is_valid_reason(each) for each in drawn if not each.is_valid), "")
    else:
        polygon = _drawn(*rings)
        if polygon.is_valid:
            return onto_map(polygon)
        fault = shapely.is_valid_reason(polygon)
    filled = [onto_map(each) for ring in rings if not (each := repair.filled(ring)).is_empty]
    if not fault and not all(filled[0].covers(hole) for hole in filled[1:]):
        fault = "Hole lies outside shell"
    if fault:
        repairs.append((f"is not a valid polygon: {fault}", "All the ground that it encloses was kept"))
    return repair.without_holes(filled) if filled else NOTHING


def _drawn(shell: Path, *holes: Path) -> shapely.Polygon:
    if not holes:
        return shapely.polygons(shell)
    # A hole may be written on the other side of the antimeridian from its shell's first point.
    west = shell[:, 0].min()
    moved = [hole - (360 * np.floor((hole[:, 0].mean() - west) / 360), 0) for hole in holes]
    return shapely.Polygon(shell, moved)


def _unwrapped(ring: Path) -> tuple[Path, bool]:
    """Takes an edge that spans over 180 degrees the short way. Also tells if the ring circles a pole."""
    steps = ring[1:, 0] - ring[:-1, 0]
    if np.abs(steps).max() <= 180 or _spans_the_map(ring):
        return ring, False
    turns = np.concatenate([[0], np.cumsum(np.where(np.abs(steps) > 180, -np.round(steps / 360), 0))])
    ring = np.column_stack([ring[:, 0] + 360 * turns, ring[:, 1]])
    if np.abs(turns).max() > 1 + (turns[-1] == 0):
        raise GeometryError("has a ring that winds around the earth more than once")
    return (_cap(ring), True) if turns[-1] else (ring, False)


def _spans_the_map(ring: Path) -> bool:
    """A band around the world, or a polar cap, that is drawn from edge to edge of the map."""
    ring = ring[np.concatenate([[True], np.diff(ring, axis=0).any(axis=1)])]
    steps = np.diff(ring[:, 0])
    jumps = np.flatnonzero(np.abs(steps) > 180)
    if (np.abs(steps[jumps]) != 360).any() or len(ring) < 4:
        return False
    down_the_edge = (steps[jumps - 1] == 0, steps[(jumps + 1) % len(steps)] == 0)
    if np.all(down_the_edge):
        return True
    # A coast that only ends where it began, at 180 and at -180, has the pole inside it.
    coast = len(jumps) == 1 and not np.any(down_the_edge) and (ring[:, 1].min() > 0 or ring[:, 1].max() < 0)
    return not coast and shapely.polygons(ring).is_valid


def _cap(ring: Path) -> Path:
    """Closes a ring over the pole on its smaller side. Files do not keep to a direction of winding."""
    lon, lat = ring.T
    around = np.array([360 * np.round((lon[-1] - lon[0]) / 360), 0])
    heights = np.sin(np.radians(lat))
    pole = 90 if (np.diff(lon) * (heights[1:] + heights[:-1])).sum() / around[0] >= 0 else -90
    # From the point nearest the pole, a line to the pole crosses no edge.
    first = np.abs(lat[:-1] - pole).argmin()
    ring = np.vstack([ring[first:-1], ring[: first + 1] + around])
    ring = np.vstack([[ring[0, 0], pole], ring, [ring[-1, 0], pole]])
    on_pole = ring[:, 1] == pole
    if on_pole.all():
        return closed(ring)
    return closed(ring[~(on_pole & np.roll(on_pole, 1) & np.roll(on_pole, -1))])
