"""Where to publish, so that every vehicle in an area hears it.

A vehicle listens to its own tile and the eight around it. So a message is heard in a block of three by three
tiles, and where such blocks lie side by side, a vehicle hears exactly one.
"""

from collections.abc import Iterator
from itertools import islice

import shapely
from django.conf import settings
from shapely import affinity

from apps.core.geo import circles, quadkeys
from apps.core.geo.geometry import onto_map
from apps.core.geo.models import Area
from apps.vae.its_client.messages import Unfit

BLOCK = 3
FULL = len(quadkeys.PREFIX) + quadkeys.DEPTH
DISC = shapely.Point(0, 0).buffer(1.01)  # Its chords stay outside the circle.
SMALL = 20_000  # Up to this radius, a circle is an ellipse in degrees, which is far quicker to make.
HAIR = 1e-9  # Degrees. A tile's own border is not in the next tile.


def shape_of(geo_id: str) -> shapely.Geometry:
    if circle := circles.named(geo_id):
        if circle.radius > SMALL or abs(circle.lat) > 80:
            return circle.shape
        west, south, east, north = circle.bounds
        matrix = [(east - west) / 2, 0, 0, (north - south) / 2, circle.lon, circle.lat]
        return onto_map(affinity.affine_transform(DISC, matrix))
    if quadkeys.is_tile(geo_id):
        west, south, east, north = quadkeys.bounds(geo_id)
        return shapely.box(west + HAIR, south + HAIR, east - HAIR, north - HAIR)
    if area := Area.objects.filter(geo_id=geo_id).first():
        return area.shape
    raise Unfit("its-client listens by place, and no area has this geoId")


def tiles(shape: shapely.Geometry, depth: int) -> list[str]:
    """Each has all 22 digits, since a topic must be at least as deep as the filter that is to match it."""
    west, south, east, north = shape.bounds
    (left, top), (right, bottom) = _place(north, west, depth), _place(south, east, depth)
    middle = (south + north) / 2, (west + east) / 2
    x, y = _place(*middle, depth)
    if max(x - left, right - x, y - top, bottom - y) <= 1:
        return [quadkeys.tile_at(*middle)]
    shapely.prepare(shape)
    most, last = settings.VAE_ITS_MAX_TOPICS, (1 << depth) - 1
    found = list(islice(_blocks(shape, depth, _starts(left, right), _starts(top, bottom)), most + 1))
    if len(found) > most:
        raise Unfit(f"The area needs more than {most} publications for its-client (VAE_ITS_MAX_TOPICS)")
    centres = (_name(min(x + 1, last), min(y + 1, last), depth) for x, y in found)
    return [(tile + "3").ljust(FULL, "0")[:FULL] for tile in centres]


def _starts(first: int, last: int) -> range:
    """Of the blocks in one direction. Two tiles to spare go one to each side."""
    return range(first - (-(last - first + 1) % BLOCK) // 2, last + 1, BLOCK)


def _blocks(shape: shapely.Geometry, depth: int, columns: range, rows: range) -> Iterator[tuple[int, int]]:
    """By halves, so that a long road costs as much as the blocks along it, and not as its bounds."""
    last = (1 << depth) - 1
    right, bottom = min(columns[-1] + BLOCK - 1, last), min(rows[-1] + BLOCK - 1, last)
    west, _, _, north = quadkeys.bounds(_name(max(columns[0], 0), max(rows[0], 0), depth))
    _, south, east, _ = quadkeys.bounds(_name(right, bottom, depth))
    box = shapely.box(west, -90 if bottom == last else south, east, 90 if rows[0] <= 0 else north)
    if not shape.intersects(box):
        return
    if len(columns) > len(rows):
        for half in _halves(columns):
            yield from _blocks(shape, depth, half, rows)
    elif len(rows) > 1:
        for half in _halves(rows):
            yield from _blocks(shape, depth, columns, half)
    else:
        yield columns[0], rows[0]


def _halves(starts: range) -> tuple[range, range]:
    return starts[: len(starts) // 2], starts[len(starts) // 2 :]


def _place(lat: float, lon: float, depth: int) -> tuple[int, int]:
    digits = [int(digit) for digit in quadkeys.tile_at(lat, lon).removeprefix(quadkeys.PREFIX)[:depth]]
    x, y = (int("".join(str(digit >> bit & 1) for digit in digits), 2) for bit in (0, 1))
    return x, y


def _name(x: int, y: int, depth: int) -> str:
    return quadkeys.PREFIX + "".join(
        str((x >> bit & 1) + 2 * (y >> bit & 1)) for bit in reversed(range(depth))
    )
