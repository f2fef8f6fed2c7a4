"""Finds the ground of rings that break the rules. In doubt, ground is kept."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing.parts import Path, closed

MAX_CROSSINGS = 10_000  # Of one ring. Their number, and so the work, can grow with the square of its points.
MAX_NESTING = 100


def filled(ring: Path) -> shapely.Geometry:
    """All that the ring goes around, in either direction and however often."""
    polygon = shapely.polygons(ring)
    if polygon.is_valid:
        return polygon
    _check_crossings(ring)
    # "linework" drops what the ring circles twice, and "structure" can drop a thin lobe.
    attempts = [shapely.make_valid(polygon, method=method) for method in ("structure", "linework")]
    pieces = shapely.get_parts(shapely.get_parts(attempts))
    return shapely.union_all(pieces[shapely.area(pieces) > 0])


def _check_crossings(ring: Path) -> None:
    if len(ring) ** 2 < 2 * MAX_CROSSINGS:
        return
    edges = shapely.linestrings(np.stack([ring[:-1], ring[1:]], axis=1))
    tree, crossings = shapely.STRtree(edges), 0
    for start in range(0, len(edges), 32):
        crossings += tree.query(edges[start : start + 32], "crosses").shape[1]
        if crossings > 2 * MAX_CROSSINGS:
            raise GeometryError(
                f"has a ring that crosses itself more than the limit of {MAX_CROSSINGS:,} times. "
                "Its points may be out of order"
            )


def without_holes(rings: Sequence[shapely.Geometry]) -> shapely.Geometry:
    """Takes a ring for a hole by where it lies, not by its place in the list.

    So a "hole" beside its shell is more ground, and one within a hole is an island.
    """
    if len(rings) == 1:
        return rings[0]
    depths: dict[int, int] = {}
    for number, around in _surroundings(rings):
        depths[number] = 0
        for other in around:
            if rings[other].equals(rings[number]):
                depths[number] = depths[other]
            elif depths[other] % 2 == 0 or rings[other].covers(rings[number]):
                depths[number] = depths[other] + 1
            else:
                continue  # Two holes overlap.
            break
    levels = defaultdict(list)
    for number, depth in depths.items():
        levels[depth].append(rings[number])
    ground = shapely.union_all(levels[0])
    for depth in range(1, len(levels)):
        level = shapely.union_all(levels[depth])
        ground = ground - level if depth % 2 else ground | level
    return ground


def nested(paths: list[Path]) -> list[list[Path]]:
    """Sorts Esri's flat list of rings into polygons.

    A hole runs against the shell around it. Shells should run clockwise, but not every program knows.
    """
    if len(paths) < 2 or not all(np.isfinite(path).all() for path in paths):
        return [[path] for path in paths]
    rings = [closed(path) for path in paths if len(path) > 3 or len(closed(path)) > 3]
    clockwise = [(x[1:] - x[:-1]) @ (y[1:] + y[:-1]) > 0 for x, y in ((ring - ring[0]).T for ring in rings)]
    shapes = [filled(ring) for ring in rings]
    polygons: dict[int, list[Path]] = {}
    for number, around in _surroundings(shapes):
        shell = next(
            (other for other in around if other in polygons and clockwise[other] != clockwise[number]), None
        )
        island = any(other not in polygons and shapes[other].covers(shapes[number]) for other in around[:1])
        if shell is None or island:
            polygons[number] = [rings[number]]
        else:
            polygons[shell].append(rings[number])
    return [*polygons.values(), *([path] for path in paths if len(closed(path)) <= 3)]


def _surroundings(rings: Sequence[shapely.Geometry]) -> Iterator[tuple[int, list[int]]]:
    """Each ring from the largest down, with the larger ones that hold at least half of it, smallest first."""
    areas = shapely.area(rings)
    order = np.argsort(-areas, kind="stable")
    rank, tree = np.argsort(order), shapely.STRtree(rings)
    shapely.prepare(rings)
    for number in order.tolist():
        ring, near = rings[number], tree.query(rings[number])
        larger = sorted(near[rank[near] < rank[number]].tolist(), key=lambda other: -rank[other])
        around = [
            other
            for other in larger
            if rings[other].intersects(ring)
            and (rings[other].covers(ring) or (rings[other] & ring).area >= areas[number] / 2)
        ]
        if len(around) > MAX_NESTING:
            raise GeometryError(f"has more than the limit of {MAX_NESTING} rings within each other")
        yield number, around
