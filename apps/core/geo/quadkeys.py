"""Quadkeys: Web Mercator tiles, where each digit picks a quarter of the tile before it."""

import math
import re
from collections.abc import Sequence

PREFIX = "qk:"
DEPTH = 22
TILES = 1 << DEPTH
MAX_LATITUDE = 85.05112878  # Positions nearer a pole count as in the edge tile.
# Things are filed under the tiles of these depths alone, so that a position has 4 keys to look up, not 22.
INDEX_DEPTHS = (1, 6, 11, 16)

_QUADKEY = re.compile(rf"{PREFIX}[0-3]{{1,{DEPTH}}}")
# Six digits of a quadkey, by six bits of x and of y. Read as decimals, those add up without a carry.
_BITS = [int(f"{number:b}") for number in range(64)]
_DIGITS = [[f"{x + 2 * y:06d}" for y in _BITS] for x in _BITS]


def is_tile(geo_id: str) -> bool:
    return _QUADKEY.fullmatch(geo_id) is not None


def tile_at(lat: float, lon: float) -> str:
    """The geoId of the smallest tile that holds the position. Its prefixes are the larger ones."""
    x = _column(lon)
    return _name(x if x < TILES else TILES - 1, _row(lat), DEPTH)


def _column(lon: float) -> int:
    return math.floor((lon + 180) / 360 * TILES)


def _row(lat: float) -> int:
    if not -MAX_LATITUDE < lat < MAX_LATITUDE:
        return 0 if lat > 0 else TILES - 1
    row = int((0.5 - math.asinh(math.tan(math.radians(lat))) / math.tau) * TILES)
    return row if row < TILES else TILES - 1


def _name(x: int, y: int, depth: int) -> str:
    digits = (
        f"{_DIGITS[x >> 18][y >> 18]}{_DIGITS[x >> 12 & 63][y >> 12 & 63]}"
        f"{_DIGITS[x >> 6 & 63][y >> 6 & 63]}{_DIGITS[x & 63][y & 63]}"
    )
    return PREFIX + digits[len(digits) - depth :]


def covering(box: tuple[float, float, float, float], depths: Sequence[int], most: int) -> list[str]:
    """The tiles of the greatest depth at which at most so many cover the box, or none if there is none."""
    west, south, east, north = _column(box[0]), _row(box[1]), _column(box[2]), _row(box[3])
    for depth in reversed(depths):
        shift = DEPTH - depth
        columns = range(west >> shift, (east >> shift) + 1)[: 1 << depth]
        rows = range(north >> shift, (south >> shift) + 1)
        if len(columns) * len(rows) <= most:
            return [_name(x % (1 << depth), y, depth) for x in columns for y in rows]
    return []


def bounds(tile: str) -> tuple[float, float, float, float]:
    """West, south, east and north."""
    digits = [int(digit) for digit in tile.removeprefix(PREFIX)]
    size = 0.5 ** len(digits)
    x = sum(digit % 2 * 0.5**depth for depth, digit in enumerate(digits, 1))
    y = sum(digit // 2 * 0.5**depth for depth, digit in enumerate(digits, 1))
    south, north = (math.degrees(math.atan(math.sinh((0.5 - edge) * math.tau))) for edge in (y + size, y))
    return x * 360 - 180, south, (x + size) * 360 - 180, north


def enclosing(tile: str, depths: range | tuple[int, ...] = range(1, DEPTH + 1)) -> list[str]:
    return [tile[: len(PREFIX) + depth] for depth in depths if len(PREFIX) + depth <= len(tile)]


def index_key(geo_id: str) -> str:
    """The key that a geoId is filed under: a tile around it, or itself."""
    return enclosing(geo_id, INDEX_DEPTHS)[-1] if is_tile(geo_id) else geo_id
