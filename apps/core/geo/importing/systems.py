"""Converts from a file's coordinate system to WGS 84.

All formats read here put the easting or longitude first, whatever the system's own definition says.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing.job import AreaFileError, Job, quoted
from apps.core.geo.importing.parts import Parts, Path, closed

# ETRS89 and NAD83 stay within two metres of WGS 84.
AS_THEY_ARE = (4326, 4258, 4269)
CODE = re.compile(r"(?:.*?\b(EPSG|ESRI)\b.*[:/#= ])?(?:EPSG)?(\d{4,6})(?:/\w+/?)?", re.IGNORECASE)
TOLERANCE = 5e-6  # Degrees, or half a metre, that an edge may stray once it is straight on our map.
MAX_SPLITS = 12
NEAR, FAR = 1, 15  # Degrees beyond a system's area of use. Whole countries are mapped in one UTM zone.


class System:
    def __init__(self, text: str, job: Job) -> None:
        self.job = job
        self.crs = _parsed(text)
        code = _code(self.crs)
        self.name = f"EPSG:{code} ({self.crs.name})" if code else quoted(self.crs.name)
        self.area = self.crs.area_of_use or (CRS.from_epsg(code).area_of_use if code else None)
        # In the system's units: an edge that cannot stray. Edges in degrees are straight already.
        self.short = 1000 / self.crs.axis_info[0].unit_conversion_factor if self.crs.is_projected else 0
        self.transformer = None
        if not any(self.crs.equals(f"EPSG:{each}", ignore_axis_order=True) for each in AS_THEY_ARE):
            self.transformer = self._transformer()
            job.notes.append(f"Converted from {self.name}.")

    def _transformer(self) -> Transformer:
        try:
            return Transformer.from_crs(self.crs, 4326, always_xy=True, allow_ballpark=False)
        except ProjError:
            self.job.warnings.append(
                f"No shift is known from the datum of {self.name} to WGS 84, "
                "so the areas may be some hundred metres off."
            )
        try:
            return Transformer.from_crs(self.crs, 4326, always_xy=True)
        except ProjError:
            raise AreaFileError(f"{self.name} cannot be converted. Name another system with --crs.") from None

    def check(self, subject: str, samples: Path) -> None:
        """A wrong declaration, or the other order of axes, would put every area somewhere else."""
        doubt = ""
        if self.crs.is_projected and (np.abs(samples) <= 180).all():
            doubt = "its coordinates look like degrees. If they are, give --crs EPSG:4326"
        elif self.area and not _within(self._placed(samples), self.area, NEAR):
            if _within(self._placed(samples[:, ::-1]), self.area, 0):
                remedy = "Leave out" if self.job.options.swap_axes else "If they are, give"
                doubt = f"lies where that system is used only if its axes are swapped. {remedy} --swap-axes"
            elif self.transformer and not _within(self._placed(samples), self.area, FAR):
                doubt = "lies far from where that system is used. Name the right one with --crs"
        if doubt and not self.job.options.crs:
            raise AreaFileError(f"{subject} is in {self.name}, but {doubt}.")
        if doubt:
            self.job.warnings.append(f"{subject} was read as {self.name}, but {doubt}.")

    def converted(self, parts: Parts) -> Parts:
        if not self.transformer:
            return parts
        polygons = [[self._ring(ring) for ring in rings] for rings in parts.polygons]
        lines, points = [*map(self._followed, parts.lines)], [*map(self._checked, parts.points)]
        return Parts(parts.kind, polygons, lines, points)

    def _ring(self, ring: Path) -> Path:
        whole = closed(ring)
        return self._followed(whole)[: None if whole is ring else -1]  # Left open, for the report to name.

    def _placed(self, path: Path) -> Path:
        return np.column_stack(self.transformer.transform(*path.T)) if self.transformer else path

    def _checked(self, path: Path) -> Path:
        placed = self._placed(path)
        if not np.isfinite(placed).all():
            x, y = path[~np.isfinite(placed).all(axis=1)][0]
            raise GeometryError(f"has the position [{x:.12g}, {y:.12g}], which {self.name} does not have")
        return placed

    def _followed(self, path: Path) -> Path:
        """An edge that is straight in a projection is a curve on our map, so it is split until it fits."""
        placed = self._checked(path)
        if not self.short:
            return placed
        edges = np.flatnonzero(np.abs(path[1:] - path[:-1]).max(axis=1) > self.short)
        for _ in range(MAX_SPLITS):
            if not len(edges):
                break
            halves = (path[edges] + path[edges + 1]) / 2
            middles = self._checked(halves)
            split = _strays(placed[edges], middles, placed[edges + 1])
            edges = edges[split]
            self.job.spend("points", len(edges))
            path = np.insert(path, edges + 1, halves[split], axis=0)
            placed = np.insert(placed, edges + 1, middles[split], axis=0)
            edges = np.sort(np.concatenate([edges + np.arange(len(edges)) + side for side in (0, 1)]))
        return placed


def _code(crs: CRS) -> int | None:
    """A .prj file has no order of axes, so it matches a system that has the northing first only by name."""
    if code := crs.to_epsg():
        return code
    code = crs.to_epsg(min_confidence=25)
    return code if code and CRS.from_epsg(code).name == crs.name else None


def _strays(start: Path, middle: Path, end: Path) -> np.ndarray:
    (x, y), (u, v) = (end - start).T, (middle - start).T
    wide = np.abs(x) > 90
    x, u = (x + 180) % 360 - 180, (u + 180) % 360 - 180
    x, u = (lon * np.cos(np.radians(middle[:, 1])) for lon in (x, u))
    return wide | (np.abs(x * v - y * u) > TOLERANCE * np.hypot(x, y))


def _within(points: Path, area: Any, margin: float) -> bool:
    """Whether any of them is."""
    lon, lat = points[np.isfinite(points).all(axis=1)].T
    width = (area.east - area.west) % 360 or 360
    across = (lon - area.west + margin) % 360 <= width + 2 * margin
    return bool((across & (lat >= area.south - margin) & (lat <= area.north + margin)).any())


def _spellings(text: str) -> Sequence[str]:
    if re.search(r"CRS:?84h?$", text, re.IGNORECASE):
        return ["EPSG:4326"]
    if len(text) < 200 and (match := CODE.fullmatch(text)) and not re.search(r"[+\[]", text):
        # Esri's programs call their own codes EPSG too.
        return [f"EPSG:{match[2]}", f"ESRI:{match[2]}"]
    if re.match(r"urn:|\+proj=|\w+\s*\[|\w+:\w+(\+\d+)?$", text, re.IGNORECASE):
        return [text]
    # PROJ would take any other word for part of some system's name.
    return ["EPSG:4326"] if re.fullmatch(r"WGS[ _-]?(19)?84", text, re.IGNORECASE) else []


def _parsed(text: str) -> CRS:
    for spelling in _spellings(text.strip()):
        try:
            crs = CRS.from_user_input(spelling).to_2d()
        except (ProjError, UnicodeError):
            continue
        if crs.is_projected or crs.is_geographic:
            return crs
    raise AreaFileError(
        f"The coordinate system {quoted(text)} is unknown, or not tied to the earth. "
        "Name the right one with --crs, such as EPSG:25832."
    )
