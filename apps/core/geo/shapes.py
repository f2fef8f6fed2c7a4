"""The shapes of TS 23.032 clause 5 on the WGS 84 ellipsoid, as polygons in longitude and latitude.

Each is drawn in a plane around its centre, where x points east, y points north, and distance and direction
from the centre are true. Its outline is then carried over, in steps small enough to follow the curve.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import shapely
from pyproj import Geod
from shapely import affinity

from apps.core.geo.geometry import GeometryError, onto_map

Point = tuple[float, float]

WGS84 = Geod(ellps="WGS84")
MAX_RADIUS = 5_000_000.0  # So that no shape holds both poles.
STEP = 0.5  # Degrees between the points of an arc. Its chords are then within 0.001% of the radius.
MAX_SPLITS = 20


def ellipse(centre: Point, major: float, minor: float, orientation: float = 0.0) -> shapely.Geometry:
    """The major axis points `orientation` degrees clockwise from north."""
    _check_size(max(major, minor))
    upright = affinity.scale(shapely.Polygon(_arc(1, 0, 360)[:-1]), minor, major, origin=(0, 0))
    return _carry_over(centre, affinity.rotate(upright, -orientation, origin=(0, 0)))


def ring_sector(centre: Point, inner: float, width: float, offset: float, angle: float) -> shapely.Geometry:
    """It starts `offset` degrees clockwise from north, and goes on clockwise."""
    _check_size(inner + width)
    if not width or not angle:
        raise GeometryError("encloses no area")
    outside, inside = _arc(inner + width, offset, angle), _arc(inner, offset, angle)
    if angle == 360:
        return _carry_over(centre, shapely.Polygon(outside[:-1], [inside[:-1]] if inner else []))
    return _carry_over(centre, shapely.Polygon(outside + (inside[::-1] if inner else [(0, 0)])))


def polygon(corners: Sequence[Point]) -> shapely.Geometry:
    """Its edges are the shortest lines, and it is the smaller side of them in either order."""
    vectors = [
        (math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat))
        for lon, lat in (map(math.radians, corner) for corner in corners)
    ]
    x, y, z = map(sum, zip(*vectors, strict=True))
    centre = math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))
    _check_size(max(WGS84.inv(*centre, *corner)[2] for corner in corners))
    outline = []
    for start, end in pairwise([*corners, corners[0]]):
        between = int(WGS84.inv(*start, *end)[2] // 20_000)
        for point in (start, *(WGS84.npts(*start, *end, between) if between else ())):
            azimuth, _, distance = WGS84.inv(*centre, *point)
            outline.append(_towards(azimuth, distance))
    plane = shapely.Polygon(outline)
    if plane.convex_hull.area > 0.01 and not plane.is_valid:
        raise GeometryError("is a polygon that crosses itself. List its corners in order along the outline")
    return _carry_over(centre, plane)


def _check_size(radius: float) -> None:
    if radius > MAX_RADIUS:
        raise GeometryError(f"reaches further than the limit of {MAX_RADIUS / 1000:.0f} km from its centre")


def _towards(azimuth: float, distance: float) -> Point:
    return distance * math.sin(math.radians(azimuth)), distance * math.cos(math.radians(azimuth))


def _arc(radius: float, start: float, angle: float) -> list[Point]:
    steps = math.ceil(angle / STEP)
    return [_towards(start + angle * step / steps, radius) for step in range(steps + 1)]


def _carry_over(centre: Point, plane: shapely.Polygon) -> shapely.Geometry:
    if plane.area < 0.01:
        raise GeometryError("encloses no area")
    tolerance = max(0.02, max(map(abs, plane.bounds)) * 1e-5)
    shell, *holes = (_enclosed(centre, ring.coords, tolerance) for ring in (plane.exterior, *plane.interiors))
    return shell - holes[0] if holes else shell


def _enclosed(centre: Point, outline: Sequence[Point], tolerance: float) -> shapely.Geometry:
    def place(point: Point) -> Point:
        return WGS84.fwd(*centre, math.degrees(math.atan2(*point)), math.hypot(*point))[:2]

    def follow(a: Point, b: Point, start: Point, end: Point, splits: int) -> Iterator[Point]:
        """Splits an edge until a straight line on the map stays near it."""
        half, turn = ((a[0] + b[0]) / 2, (a[1] + b[1]) / 2), _turn(start[0], end[0])
        middle = place(half)
        straying = WGS84.inv(*middle, start[0] + turn / 2, (start[1] + end[1]) / 2)[2]
        if splits < MAX_SPLITS and (straying > tolerance or abs(turn) > 1):
            yield from follow(a, half, start, middle, splits + 1)
            yield from follow(half, b, middle, end, splits + 1)
        else:
            yield start

    ring = [point for a, b in pairwise(outline) for point in follow(a, b, place(a), place(b), 0)]
    # From the point nearest the pole, a line to the pole crosses no edge.
    pole = math.copysign(90, centre[1])
    first = min(range(len(ring)), key=lambda number: abs(pole - ring[number][1]))
    ring = ring[first:] + ring[: first + 1]
    unwrapped = ring[:1]
    for lon, lat in ring[1:]:
        before = unwrapped[-1][0]
        unwrapped.append((lon + 360 * round((before - lon) / 360), lat))
    if abs(unwrapped[-1][0] - unwrapped[0][0]) > 180:  # It circles the pole.
        unwrapped += [(unwrapped[-1][0], pole), (unwrapped[0][0], pole)]
    return onto_map(shapely.make_valid(shapely.Polygon(unwrapped), method="structure", keep_collapsed=False))


def _turn(start: float, end: float) -> float:
    return (end - start + 180) % 360 - 180
