"""From a file's features to valid shapes by geoId. It does not touch the database."""

import codecs
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import shapely
from shapely.errors import GEOSException

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing import ground, naming, sources
from apps.core.geo.importing.job import (
    MAX_BUFFER,
    ROAD_EVENT_BUFFER,
    AreaFileError,
    Feature,
    Job,
    Options,
    listed,
    quoted,
)
from apps.core.geo.importing.parts import Parts, parts_of

if TYPE_CHECKING:
    from apps.core.geo.importing.systems import System

NEEDS_BUFFER = "Give --buffer METRES to make corridors of lines and circles of points"


def read(source: sources.Source, options: Options) -> Job:
    _check(options)
    job = Job(options)
    try:
        features = _features(source, job)
        systems = _systems(features, job)
        kept = []
        for feature in features:
            with _blaming(feature, job):
                feature.geometry = _shape(feature, systems.get(feature.crs), job)
            if feature.geometry is not None:
                kept.append(feature)
        if kept:
            _name(kept, job, source.stem)
        elif job.skipped and (not job.feed or len(job.skipped) > len(job.ended)):
            reason = next((each for each in job.skipped if NEEDS_BUFFER in each), job.skipped[-1])
            raise AreaFileError(f"The file has no area. {reason}")
        elif not job.feed:
            raise AreaFileError("The file has no features.")
    except MemoryError:
        raise AreaFileError("There is not enough memory to read the file. Load it in parts.") from None
    return job


def _check(options: Options) -> None:
    if options.buffer is not None and not 0.1 <= options.buffer <= MAX_BUFFER:
        raise AreaFileError(f"--buffer takes 0.1 to {MAX_BUFFER:,} metres.")
    try:
        b"    ".decode(codecs.lookup(options.encoding or "utf-8").name, "ignore")
    except (LookupError, ValueError):
        raise AreaFileError(f"--encoding {quoted(options.encoding)} is unknown. Try cp1252.") from None


@contextmanager
def _blaming(feature: Feature, job: Job) -> Iterator[None]:
    try:
        yield
    except GeometryError as error:
        raise AreaFileError(f"{naming.subject(feature, job)} {error}.") from None
    except GEOSException as error:
        raise AreaFileError(f"{naming.subject(feature, job)} cannot be drawn: {error}.") from None


def _features(source: sources.Source, job: Job) -> list[Feature]:
    features = []
    numbers: Counter[str] = Counter()
    for feature in sources.features(source, job):
        job.spend("features")
        numbers[feature.layer] += 1
        feature.number = feature.number or numbers[feature.layer]
        feature.crs = job.options.crs or feature.crs
        with _blaming(feature, job):
            # A reader may leave the work to a function, so that its errors name the feature.
            parts = parts_of(feature.geometry() if callable(feature.geometry) else feature.geometry)
        feature.geometry = parts.mapped(np.fliplr) if job.options.swap_axes else parts
        features.append(feature)
    chosen = [name for name, wanted in job.layers.items() if wanted]
    if job.options.layer and not chosen:
        known = listed(filter(None, job.layers)) or "none"
        raise AreaFileError(f"The file has no layer {quoted(job.options.layer)}. Its layers: {known}.")
    if len(job.layers) > 1 and any(chosen):
        job.notes.append(f"Layers read: {listed(filter(None, chosen))}.")
    return features


def _systems(features: list[Feature], job: Job) -> dict[str | None, "System"]:
    groups = defaultdict(list)
    for feature in features:
        if feature.crs and next(feature.geometry.paths(), None) is not None:
            groups[feature.crs].append(feature)
    if not groups:
        return {}
    from apps.core.geo.importing.systems import System

    systems: dict[str | None, System] = {}
    for crs, members in groups.items():
        job.spend("coordinate systems")
        systems[crs] = System(crs, job)
        some = members[:: len(members) // 1000 + 1]
        paths = [next(each.geometry.paths()) for each in some]
        samples = np.vstack([path[:: len(path) // 8 + 1] for path in paths])
        subject = "The file" if len(members) == len(features) else naming.subject(members[0], job)
        systems[crs].check(subject, samples)
    return systems


def _shape(feature: Feature, system: "System | None", job: Job) -> shapely.Geometry | None:
    parts: Parts = feature.geometry
    metres = job.options.buffer or (ROAD_EVENT_BUFFER if feature.road_event else None)
    if (parts.lines or parts.points) and not metres:
        fault = f"is a {parts.kind}, not a polygon"
        if parts.polygons:
            fault = f"has {'lines' if parts.lines else 'points'} beside its polygons, which alone count"
        job.skip(naming.subject(feature, job), f"{fault}. {NEEDS_BUFFER}")
        if not parts.polygons:
            return None
        parts = Parts(parts.kind, parts.polygons)
    elif not (parts.polygons or parts.lines or parts.points):
        job.skip(naming.subject(feature, job), "has no geometry")
        return None
    parts = (system.converted(parts) if system else parts).mapped(ground.in_degrees)
    repairs: ground.Repairs = []
    shape = ground.of_polygons(parts.polygons, repairs, may_overlap=parts.kind.lower() != "multipolygon")
    if metres and (parts.lines or parts.points):
        from apps.core.geo.importing import corridors

        shape = _joined([*([shape] if parts.polygons else []), *corridors.around(parts, metres, job)])
    if shape.is_empty:
        job.skip(
            naming.subject(feature, job),
            "".join(f"{each}, and " for each, _ in repairs[:1]) + "encloses no area",
        )
        return None
    for fault, remedy in dict.fromkeys(repairs):
        job.repair(naming.subject(feature, job), fault, remedy)
    return shape


def _name(features: list[Feature], job: Job, file_name: str) -> None:
    namer = naming.Namer(features, job, file_name)
    groups: dict[str, list[Feature]] = defaultdict(list)
    for feature in features:
        with _blaming(feature, job):
            group = groups[namer.geo_id(feature)]
            # Feeds list an event once for each direction or stretch.
            if group and not (job.options.merge or job.options.geo_id or feature.road_event):
                first = group[0]
                layer = f" of {quoted(first.layer)}" if first.layer != feature.layer else ""
                raise GeometryError(
                    f"has the same id as feature {first.number}{layer}. Join such features with --merge, "
                    f"or take the ids from another property with --id-property{namer.advice(feature)}"
                )
            group.append(feature)
    job.shapes = {geo_id: _joined([each.geometry for each in group]) for geo_id, group in groups.items()}
    job.notes.insert(0, namer.summary())
    if not job.options.geo_id and (shared := [geo_id for geo_id, group in groups.items() if len(group) > 1]):
        job.notes.append(f"Joined from several features: {listed(shared, len(shared))}")


def _joined(shapes: list[shapely.Geometry]) -> shapely.Geometry:
    return shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
