import json

import pytest

from tests.core.geo.stored import importareas


@pytest.fixture
def load(tmp_path, db):
    """Imports a document, some bytes, or the first of several files by name. Returns the report."""

    def load(content, *flags, name="area.geojson", beside=None):
        for each, raw in {**(beside or {}), name: content}.items():
            (tmp_path / each).write_bytes(raw if isinstance(raw, bytes) else json.dumps(raw).encode())
        return importareas(tmp_path / name, *flags)

    return load
