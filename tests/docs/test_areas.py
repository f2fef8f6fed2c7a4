import json
import re
import shlex

import pytest

from tests.core.geo import files
from tests.core.geo.files import box, collection, feature, shaped
from tests.core.geo.stored import areas_at, importareas, loaded
from tests.support.shared import ROOT

pytestmark = pytest.mark.any_mode
PAGE = (ROOT / "docs/operators/areas.md").read_text()


def test_commands_run_and_the_report_reads_as_shown(db, tmp_path, monkeypatch):
    communes = [feature("Asnières", box(0, 0, 1, 1)), feature("Sèvres", box(1, 0, 2, 1)[:-1]), feature("")]
    for each, code in zip(communes, ("92004", "92072", "92999"), strict=True):
        each["properties"]["code"] = code
    district = files.kml(files.placemark("District 2", files.kml_polygon(box(5, 5, 6, 6))))
    roads = collection(*(shaped("A1", "LineString", [[0, y], [0.1, y]]) for y in (7, 8)))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "before.geojson").write_text(json.dumps(communes[0]))
    (tmp_path / "communes.geojson").write_text(json.dumps(collection(*communes)))
    (tmp_path / "district.kmz").write_bytes(files.zipped({"doc.kml": district}))
    (tmp_path / "roads.zip").write_bytes(files.zipped({"roads.geojson": json.dumps(roads)}))
    importareas("before.geojson")

    reports = [importareas(*shlex.split(line)) for line in re.findall(r"^vae importareas (.+)", PAGE, re.M)]

    assert f"```text\n{reports[0]}```" in PAGE
    assert "(1 new, 0 updated): A1" in reports[2]
    assert (loaded(), areas_at(5.5, 5.5)) == ({"92004", "92072", "CO-2"}, {"CO-2"})
