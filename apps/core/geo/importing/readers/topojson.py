"""TopoJSON, whose objects are its layers."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing import radii
from apps.core.geo.importing.job import AreaFileError, Feature, Job
from apps.core.geo.importing.parts import Parts, Path, items, parts_of, path_of
from apps.core.geo.importing.readers import crs_member

NESTING = {"LineString": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}


def features(document: dict[str, Any], name: str, job: Job) -> Iterator[Feature]:
    try:
        topology = Topology(document, job)
        for layer, whole in document["objects"].items():
            if job.wants(layer, name):
                for member in whole["geometries"] if whole.get("type") == "GeometryCollection" else [whole]:
                    properties = dict(member.get("properties") or {})
                    geometry = partial(topology.parts, member)
                    crs, sizes = crs_member.declared(document), radii.beside(member, member) or None
                    yield Feature(geometry, properties, member.get("id"), crs, layer, sizes=sizes)
    except AreaFileError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError):
        raise AreaFileError("The file's arcs, transform or objects are not as TopoJSON has them.") from None


class Topology:
    def __init__(self, document: dict[str, Any], job: Job) -> None:
        self.job = job
        transform = document.get("transform")
        self.scale = path_of([transform["scale"] if transform else [1, 1]])
        self.shift = path_of([transform["translate"] if transform else [0, 0]])
        arcs = map(path_of, document.get("arcs") or [])
        self.arcs = [self._placed(arc.cumsum(axis=0)) if transform else arc for arc in arcs]

    def _placed(self, path: Path) -> Path:
        return path * self.scale + self.shift

    def parts(self, member: Any) -> Parts:
        kind = member.get("type") if isinstance(member, dict) else None
        if kind == "GeometryCollection":
            found = Parts(kind)
            for each in items(member.get("geometries"), "geometries"):
                found.add(self.parts(each))
            return found
        if isinstance(kind, str) and kind in NESTING:
            return parts_of({"type": kind, "coordinates": self._joined(member.get("arcs"), NESTING[kind])})
        return parts_of(member if kind else None).mapped(self._placed)

    def _joined(self, numbers: Any, depth: int) -> Any:
        numbers = items(numbers, "arcs")
        if depth:
            return [self._joined(each, depth - 1) for each in numbers]
        if not all(type(number) is int and -len(self.arcs) <= number < len(self.arcs) for number in numbers):
            raise GeometryError("refers to an arc that the file does not have")
        arcs = [self.arcs[number] if number >= 0 else self.arcs[~number][::-1] for number in numbers]
        self.job.spend_path(sum(map(len, arcs)))
        return np.vstack([arcs[0], *(arc[1:] for arc in arcs[1:])]) if arcs else []
