import json
import re

import pytest
from django.contrib.admin.models import LogEntry
from django.core.files.uploadedfile import SimpleUploadedFile

from apps.core.geo.importing.upload import AreaUpload
from apps.core.geo.management.commands.importareas import Command
from tests.core.geo.files import box, shaped, shapefiles
from tests.core.geo.stored import areas_at, areas_from, loaded

pytestmark = pytest.mark.any_mode
SPOT = {"a.json": json.dumps(shaped("<b>spot", "Point", [11, 48])).encode()}


@pytest.fixture
def upload(admin_client):
    def upload(files, **fields):
        chosen = [SimpleUploadedFile(name, raw) for name, raw in files.items()]
        return admin_client.post("/admin/geo/area/upload/", {"file": chosen, **fields}, follow=True).text

    return upload


def test_form_has_every_option_of_the_command():
    flags = {action.dest for action in Command().create_parser("vae", "importareas")._actions}
    common = {action.dest for action in Command.__base__().create_parser("vae", "any")._actions}

    assert flags - common == {*AreaUpload.base_fields, "dry_run"}


def test_parts_of_a_shapefile_are_uploaded_together(upload):
    page = upload(shapefiles({"<b>town": [box(0, 0, 1, 1)], "null": []}))

    assert areas_at(0.5, 0.5) == {"<b>town"}
    assert "&lt;b&gt;town" in page
    assert "<b>town" not in page
    assert "('null') has no geometry" in LogEntry.objects.get().change_message


def test_preview_has_the_shapes_and_loads_nothing(upload):
    page = upload(SPOT, buffer="100", preview="")

    [outline] = json.loads(re.search(r'id="outlines"[^>]*>(.*?)</script>', page)[1])["features"]
    assert outline["properties"] == {"name": "<b>spot", "replaces": False}
    assert outline["geometry"]["coordinates"][0][0] == pytest.approx([11, 48], abs=0.002)
    assert "<b>spot" not in page
    assert (loaded(), LogEntry.objects.count()) == (set(), 0)


def test_refusal_names_the_option_that_loads_the_file(upload):
    assert "Give the option “Buffer” to make" in upload(SPOT)

    upload(SPOT, buffer="100")

    assert areas_from(48, 11, 90, 95) == {"<b>spot"}


def test_file_is_required(upload):
    assert "This field is required" in upload({})
