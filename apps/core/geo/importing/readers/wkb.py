"""Well-known binary (ISO 13249-3). Shapely refuses its curves, which land registries use for borders."""

import math
import struct

import numpy as np

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing.job import Job
from apps.core.geo.importing.parts import MAX_DEPTH, Parts, Path

POINT, LINE, POLYGON, ARCS, COMPOUND, CURVE_POLYGON, TRIANGLE = 1, 2, 3, 8, 9, 10, 17
MULTI = {4: "MultiPoint", 5: "MultiLineString", 6: "MultiPolygon", 7: "GeometryCollection"}
MULTI |= {11: "MultiLineString", 12: "MultiPolygon", 15: "PolyhedralSurface", 16: "TIN"}
ARC_STEP = math.radians(1)  # Its chords are then within 0.004% of the radius.


class Reader:
    def __init__(self, raw: bytes, at: int, job: Job) -> None:
        self.raw, self.at, self.job, self.order = raw, at, job, "<"

    def parts(self, depth: int = 0) -> Parts:
        self.order = "<" if self.raw[self.at] else ">"
        self.at += 1
        code = self._number()
        # Heights and measures are told by the thousands, or by the two highest bits.
        extras, kind = divmod(code & 0xFFFF, 1000)
        width = 2 + (extras + 1) // 2 + (code >> 30).bit_count()
        if code & 0x20000000:
            self._number()  # PostGIS puts the system's code here.
        if kind == POINT:
            point = self._path(1, width)
            return Parts("Point", points=[] if np.isnan(point).all() else [point])
        if kind in (LINE, ARCS):
            line = self._path(self._number(), width)
            return Parts(
                "LineString", lines=[self._arcs(line) if kind == ARCS else line] if len(line) else []
            )
        if kind in (POLYGON, TRIANGLE):
            rings = [ring for _ in range(self._number()) if len(ring := self._path(self._number(), width))]
            return Parts("Polygon", [rings] if rings else [])
        if kind not in (*MULTI, COMPOUND, CURVE_POLYGON) or depth > MAX_DEPTH:
            raise GeometryError(f"has a geometry of type {code}, which cannot be read")
        members = Parts(MULTI.get(kind, ""))
        for _ in range(self._number()):
            self.job.spend("rings, lines and parts", depth > 0)
            members.add(self.parts(depth + 1))
        if kind == COMPOUND and members.lines:
            return Parts("LineString", lines=[np.vstack(members.lines)])
        return Parts("Polygon", [members.lines]) if kind == CURVE_POLYGON and members.lines else members

    def _number(self) -> int:
        self.at += 4
        return struct.unpack_from(f"{self.order}I", self.raw, self.at - 4)[0]

    def _path(self, count: int, width: int) -> Path:
        numbers = np.frombuffer(self.raw, f"{self.order}f8", count * width, self.at)
        self.job.spend_path(count)
        self.at += numbers.nbytes
        return numbers.reshape(count, width)[:, :2].astype(float)

    def _arcs(self, path: Path) -> Path:
        """Each arc is its start, any point on it, and its end."""
        points = (path[:, 0] + 1j * path[:, 1]).tolist()
        drawn = points[:1]
        for start, middle, end in zip(points[::2], points[1::2], points[2::2], strict=False):
            between = _arc(start, middle, end)
            self.job.spend("points", len(between))
            drawn += [*between, end]
        return np.column_stack([np.real(drawn), np.imag(drawn)])


def _arc(start: complex, middle: complex, end: complex) -> list[complex]:
    a, b = middle - start, end - start
    turn = (a.conjugate() * b).imag
    if not b:  # A whole circle.
        centre, sweep = start + a / 2, 2 * math.pi
    elif abs(turn) > 1e-9 * abs(a) * abs(b):
        centre = start + (abs(a) ** 2 * b - abs(b) ** 2 * a) / (2j * turn)
        direction = math.copysign(1, turn)
        sweep = direction * (direction * float(np.angle((end - centre) / (start - centre))) % (2 * math.pi))
    else:
        return [middle]
    steps = math.ceil(abs(sweep) / ARC_STEP) + 1
    return (centre + (start - centre) * np.exp(1j * sweep * np.arange(1, steps) / steps)).tolist()
