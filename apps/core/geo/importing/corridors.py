"""The ground within some metres of lines and points, on the WGS 84 ellipsoid."""

from collections.abc import Iterator

import numpy as np
import shapely
from pyproj import Geod

from apps.core.geo.importing import ground
from apps.core.geo.importing.job import Job
from apps.core.geo.importing.parts import Parts, Path

WGS84 = Geod(ellps="WGS84")
STEP = 0.02  # Degrees. Over this length, a straight line on the map and one on the ground are 0.1 m apart.
PIECE = 2.0  # Degrees of a line that are drawn in one plane, which keeps its width within 0.03%.
QUARTER = 16  # Edges to a quarter circle. They stay within 0.12% of the radius.


def around(parts: Parts, metres: float, job: Job) -> list[shapely.Geometry]:
    pieces = [piece for line in parts.lines for piece in _pieces(line, job)]
    pieces += [point[None] for points in parts.points for point in points]
    return [_widened(piece, metres, job) for piece in pieces]


def _pieces(line: Path, job: Job) -> Iterator[Path]:
    line = np.column_stack([np.unwrap(line[:, 0], period=360), line[:, 1]])
    length = _along(line)[-1]
    if not length:
        yield line[:1]
        return
    job.spend("points", int(length / STEP))
    line = shapely.get_coordinates(shapely.segmentize(shapely.linestrings(line), STEP))
    start = 0
    for end in [*np.searchsorted(_along(line), np.arange(PIECE, length, PIECE)), len(line)]:
        yield line[start : end + 1]
        start = min(end, len(line) - 1)


def _along(line: Path) -> np.ndarray:
    return np.concatenate([[0], np.hypot(*np.diff(line, axis=0).T).cumsum()])


def _widened(path: Path, metres: float, job: Job) -> shapely.Geometry:
    """It is drawn in a plane around its middle, where distance and direction from there are true."""
    centre = path[len(path) // 2]
    azimuths, _, distances = WGS84.inv(*np.broadcast_to(centre, path.shape).T, *path.T)
    plane = np.column_stack([np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))]) * distances[:, None]
    drawn = shapely.linestrings(plane) if len(plane) > 1 else shapely.points(plane[0])
    # Near a pole, straight edges bend more on the map.
    step = max(2000 * np.cos(np.radians(centre[1])) ** 0.5, 50, metres / 50)
    outline = shapely.segmentize(shapely.buffer(drawn, metres, quad_segs=QUARTER), step)
    polygons = []
    for polygon in shapely.get_parts(outline):
        rings = []
        for ring in map(shapely.get_coordinates, shapely.get_rings(polygon)):
            job.spend("points", len(ring))
            lon, lat = np.broadcast_to(centre, ring.shape).T
            lon, lat, _ = WGS84.fwd(lon, lat, np.degrees(np.arctan2(*ring.T)), np.hypot(*ring.T))
            rings.append(np.column_stack([lon, lat]))
        polygons.append(rings)
    return ground.of_polygons(polygons, [])
