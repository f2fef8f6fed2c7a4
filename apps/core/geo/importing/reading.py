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
from apps.core.geo.importing import ground, naming, outlines, radii, sources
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
from apps.core.geo.importing.readers import wzdx

if TYPE_CHECKING:
    from apps.core.geo.importing.systems import System

NEEDS_BUFFER = "Give --buffer METRES to make corridors of lines and circles of points"
_NEEDS_FILL = "Give --fill-lines to load the ground inside it"


def read(source: sources.Source, options: Options) -> Job:
    _check(options)
    job = Job(options)
    try:
        features = _features(source, job)
        _check_radius_property(features, job)
        systems = _systems(features, job)
        kept = []
        for feature in features:
            with _blaming(feature, job):
                feature.geometry = _shape(feature, systems.get(feature.crs), job)
            if feature.geometry is not None:
                kept.append(feature)
        if kept:
            wzdx.warn_of_ended(kept, job)
            _name(kept, job, source.stem)
            _note_swap(job)
        elif job.skipped and (not job.feed or len(job.skipped) > len(job.ended)):
            reason = next((each for each in job.skipped if " --" in each), job.skipped[-1])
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


def _check_radius_property(features: list[Feature], job: Job) -> None:
    chosen = job.options.radius_property
    if features and chosen not in (None, radii.NONE) and not any(radii.chosen_key(f, job) for f in features):
        raise AreaFileError(f"No feature has the property {quoted(chosen)} that --radius-property names.")


def _note_swap(job: Job) -> None:
    """Tells where the areas now lie: one feature may have called for the flag, but it moves them all."""
    if job.options.swap_axes:
        west, south, east, north = shapely.total_bounds(list(job.shapes.values()))
        job.notes.append(
            f"The axes of every feature were swapped. The areas lie at latitudes {south:.2f} to {north:.2f} "
            f"and longitudes {west:.2f} to {east:.2f}."
        )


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
    declared = set()
    for feature in sources.features(source, job):
        job.spend("features")
        numbers[feature.layer] += 1
        feature.number = feature.number or numbers[feature.layer]
        declared.add(feature.crs)
        feature.crs = job.options.crs or feature.crs
        with _blaming(feature, job):
            # A reader may leave the work to a function, so that its errors name the feature.
            parts = parts_of(feature.geometry() if callable(feature.geometry) else feature.geometry)
        feature.geometry = parts.mapped(np.fliplr) if job.options.swap_axes else parts
        features.append(feature)
    if job.options.crs and len(declared) > 1:
        job.warnings.append(
            "The features declare different coordinate systems, and --crs overrules them all. "
            "If it is meant for some, load those alone."
        )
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
    if not (parts.polygons or parts.lines or parts.points):
        job.skip(naming.subject(feature, job), "has no geometry")
        return None
    width = job.options.buffer or (ROAD_EVENT_BUFFER if feature.road_event else None)
    rings, lines = ([], parts.lines) if feature.road_event else outlines.split(parts.lines)
    radius, doubt = _radius(feature, job)
    if width:
        if doubt:
            job.warnings.append(
                f"{naming.subject(feature, job)} {doubt}. It got the {width:g} m of --buffer."
            )
    else:
        filled = rings if job.options.fill_lines else []
        usable = Parts(parts.kind, parts.polygons, filled, parts.points if radius else [])
        any_left = bool(usable.polygons or usable.lines or usable.points)
        if rings and not filled:
            what = "has a closed line" if any_left or lines else "is a closed line, not a polygon"
            job.skip(naming.subject(feature, job), f"{what}. {_NEEDS_FILL}")
        if parts.points and doubt:
            job.skip(naming.subject(feature, job), f"{doubt}. Or give it the size of --buffer METRES")
        if lines or (parts.points and not radius and not doubt):
            fault = f"is a {parts.kind}, not a polygon"
            if any_left:
                beside = "polygons" if parts.polygons else "closed lines" if filled else "circles"
                fault = f"has {'lines' if lines else 'points'} beside its {beside}, which alone count"
            job.skip(naming.subject(feature, job), f"{fault}. {NEEDS_BUFFER}")
        if not any_left:
            return None
        parts, rings = Parts(parts.kind, parts.polygons, [], usable.points), filled

    def placed(parts: Parts) -> Parts:
        return (system.converted(parts) if system else parts).mapped(ground.in_degrees)

    parts = placed(parts)
    repairs: ground.Repairs = []
    shapes = [ground.of_polygons(parts.polygons, repairs, may_overlap=parts.kind.lower() != "multipolygon")]
    if rings and job.options.fill_lines:
        shapes.append(ground.of_polygons(placed(Parts("", [[ring] for ring in rings])).polygons, repairs))
    elif rings:
        job.warnings.append(
            f"{naming.subject(feature, job)} has a closed line, and --buffer takes only its rim of "
            f"{width:g} m to each side. {_NEEDS_FILL}."
        )
    if parts.lines or parts.points:
        from apps.core.geo.importing import corridors

        shapes += corridors.around(Parts("", lines=parts.lines), width or 0, job)
        shapes += corridors.around(Parts("", points=parts.points), radius or width or 0, job)
    feature.corridor = bool(parts.lines) and not (parts.polygons or rings or feature.road_event)
    shape = _joined([each for each in shapes if not each.is_empty] or shapes[:1])
    if shape.is_empty:
        job.skip(
            naming.subject(feature, job),
            "".join(f"{each}, and " for each, _ in repairs[:1]) + "encloses no area",
        )
        return None
    for fault, remedy in dict.fromkeys(repairs):
        job.repair(naming.subject(feature, job), fault, remedy)
    return shape


def _radius(feature: Feature, job: Job) -> tuple[float | None, str]:
    """Returns the radius of its points, and what is to be said of a size that cannot be used."""
    parts: Parts = feature.geometry
    if feature.road_event or not (parts.points or parts.lines):
        return None, ""
    try:
        radius = radii.of(feature, job) if parts.points else None
    except GeometryError as error:
        return None, str(error)
    return radius, "" if radius else radii.unused(feature, job)


def _name(features: list[Feature], job: Job, file_name: str) -> None:
    namer = naming.Namer(features, job, file_name)
    groups: dict[str, list[Feature]] = defaultdict(list)
    for feature in features:
        with _blaming(feature, job):
            group = groups[geo_id := namer.geo_id(feature)]
            # Feeds list an event once for each direction or stretch.
            if group and not (job.options.merge or job.options.geo_id or feature.road_event):
                first = group[0]
                layer = f" of {quoted(first.layer)}" if first.layer != feature.layer else ""
                unseen = ", but for accents or unseen characters" * (geo_id in job.as_saved)
                raise GeometryError(
                    f"has the same id as feature {first.number}{layer}{unseen}. "
                    "Join such features with --merge, "
                    f"or take the ids from another property with --id-property{namer.advice(feature)}"
                )
            group.append(feature)
    job.shapes = {geo_id: _joined([each.geometry for each in group]) for geo_id, group in groups.items()}
    job.notes.insert(0, namer.summary())
    corridors = (geo_id for geo_id, group in groups.items() if all(each.corridor for each in group))
    if rims := [geo_id for geo_id in corridors if outlines.has_holes(job.shapes[geo_id])]:
        job.warnings.append(
            f"The lines of these areas go around ground that is not loaded: {listed(rims)}. "
            "If they are outlines, draw each as a polygon."
        )
    if job.options.geo_id and len(features) > 1:
        job.notes.append(f"All {len(features):,} features were joined into this one area.")
    if not job.options.geo_id and (shared := [geo_id for geo_id, group in groups.items() if len(group) > 1]):
        job.notes.append(f"Joined from several features: {listed(shared, len(shared))}")


def _joined(shapes: list[shapely.Geometry]) -> shapely.Geometry:
    return shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
