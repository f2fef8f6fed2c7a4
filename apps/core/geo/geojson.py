"""Reads named areas from the bytes of a file, for callers that want no report."""

import shapely

from apps.core.geo.importing.job import MAX_FILE_SIZE, AreaFileError, Options

__all__ = ["MAX_FILE_SIZE", "AreaFileError", "read_areas"]


def read_areas(
    raw: bytes, *, id_property: str | None = None, geo_id: str | None = None, fallback_id: str = ""
) -> dict[str, shapely.Geometry]:
    """Shapes by geoId. With `geo_id`, the whole file is one area; `fallback_id` names a lone feature."""
    from apps.core.geo.importing import reading, sources

    options = Options(id_property=id_property, geo_id=geo_id)
    found = reading.read(sources.given({f"{fallback_id}.geojson": lambda limit: raw}), options)
    if found.skipped:  # The caller would never hear of it.
        raise AreaFileError(found.skipped[0])
    return found.shapes
