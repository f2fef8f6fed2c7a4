"""Named shapes that can be changed without a rebuild, while another thread still reads the old version.

Each change is a new layer over the ones before, and layers of like size are merged (the logarithmic method of
Bentley and Saxe). So there are few, and the large ones, with their R-trees and caches, are seldom touched.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Set
from itertools import compress
from typing import Any, NamedTuple

import shapely

CELLS = 1024  # To a degree: about 100 m.
MAX_CELLS = 200_000
FEW = 8  # So many shapes are quicker to scan than to index.
GROWTH = 4  # A layer has over so many times the entries of the one above it.

Entries = dict[str, shapely.Geometry | None]  # None removes the shape of that name.


class _Cell(NamedTuple):
    covering: list[str]
    crossing: list[str]  # Their borders run through it.
    shapes: Any  # Those of `crossing`, as an array.


_EMPTY = _Cell([], [], None)


class Layer(Mapping[str, shapely.Geometry]):
    """Maps names to shapes: its own, and those of the layers below that it does not replace or remove."""

    def __init__(self, entries: Entries, below: "Layer | None" = None) -> None:
        self._entries, self._below = entries, below
        self._own = [(name, shape) for name, shape in entries.items() if shape is not None]
        shapes = [shape for _, shape in self._own]
        self._tree = shapely.STRtree(shapes) if len(shapes) > FEW else None
        scanned = self._own if self._tree is None else []
        self._boxes = [(shape.bounds, name, shape) for name, shape in scanned]
        self._cells: dict[tuple[int, int], _Cell] = {}
        self._counts: dict[str, int] = {}

    def changed(self, entries: Entries) -> "Layer":
        below: Layer | None = self
        while below is not None and len(below._entries) <= max(FEW - len(entries), GROWTH * len(entries)):
            entries, below = below._entries | entries, below._below
        rest = () if below is None else below
        return Layer({name: s for name, s in entries.items() if s is not None or name in rest}, below)

    def __getitem__(self, name: str) -> shapely.Geometry:
        layer: Layer | None = self
        while layer is not None and name not in layer._entries:
            layer = layer._below
        if layer is None or (shape := layer._entries[name]) is None:
            raise KeyError(name)
        return shape

    def __iter__(self) -> Iterator[str]:
        if self._below is not None:
            yield from (name for name in self._below if name not in self._entries)
        yield from (name for name, _ in self._own)

    def __len__(self) -> int:
        return self.count("")

    def count(self, prefix: str) -> int:
        """Counts the names that begin with the prefix. Each layer does so once."""
        if prefix not in self._counts:
            count = sum(name.startswith(prefix) for name, _ in self._own)
            if (below := self._below) is not None:
                hidden = sum(name.startswith(prefix) and name in below for name in self._entries)
                count += below.count(prefix) - hidden
            self._counts[prefix] = count
        return self._counts[prefix]

    def around(self, lat: float, lon: float) -> list[str]:
        """Lists the shapes that hold the position, or have it on their border."""
        found = [] if self._below is None else self._below.around(lat, lon)
        if found:
            found = [name for name in found if name not in self._entries]
        for (west, south, east, north), name, shape in self._boxes:
            if west <= lon <= east and south <= lat <= north and shapely.intersects_xy(shape, lon, lat):
                found.append(name)
        if self._tree is not None:
            cell = math.floor(lon * CELLS), math.floor(lat * CELLS)
            covering, crossing, shapes = self._cells.get(cell) or self._survey(self._tree, *cell)
            found += covering
            if crossing:  # One call for all, since a call costs more than a test.
                found += compress(crossing, shapely.intersects_xy(shapes, lon, lat).tolist())
        return found

    def _survey(self, tree: shapely.STRtree, x: int, y: int) -> _Cell:
        """Finds and keeps the shapes near a cell, since vehicles keep to the same roads."""
        if len(self._cells) >= MAX_CELLS:
            self._cells.clear()
        box = shapely.box(x / CELLS, y / CELLS, (x + 1) / CELLS, (y + 1) / CELLS)
        cell = _EMPTY
        if len(near := tree.query(box)):
            covers = shapely.covers(tree.geometries[near], box)
            inner, outer = ([self._own[number][0] for number in near[each]] for each in (covers, ~covers))
            cell = _Cell(inner, outer, tree.geometries[near[~covers]] if outer else None)
        self._cells[x, y] = cell
        return cell


class Prefixed(Set[str]):
    """The names in a layer that begin with a prefix. It is a view, which copies none."""

    def __init__(self, layer: Layer, prefix: str) -> None:
        self._layer, self._prefix, self._count = layer, prefix, layer.count(prefix)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.startswith(self._prefix) and name in self._layer

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._layer if name.startswith(self._prefix))

    def __len__(self) -> int:
        return self._count

    def among(self, names: Iterable[str]) -> frozenset[str]:
        return frozenset([name for name in names if name.startswith(self._prefix) and name in self._layer])
