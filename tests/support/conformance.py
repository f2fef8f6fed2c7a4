"""Checks an API as a whole against its official definition."""

import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.support import official
from tests.support.shared import ROOT, shared_file

# For an API whose PUT shares its data type and its service with the POST, which gets every boundary value.
PUT_ONLY_FUZZED = """
[[operations]]
include-method = "PUT"
phases.coverage.enabled = false
phases.fuzzing.enabled = true
"""


class ApiContract:
    definition = None
    configuration = ""
    tidies = False  # What it has created would reach other tests' vehicles, or keep the workers busy.

    @pytest.fixture
    def steering(self):
        """What half of the generated requests get, where chance would never meet the API's rules.

        By part of the request, or by path and then part.
        """
        return {}

    @pytest.fixture
    def rel19(self):
        return official.Definition(shared_file(f"openapi/rel-19/{self.definition}.json"))

    @pytest.mark.any_mode
    def test_our_openapi_has_the_official_operations_and_attributes(self, server, rel19):
        ours = server.get("/openapi.json").json()

        for path, operations in rel19.document["paths"].items():
            for method in operations.keys() - {"parameters"}:
                served = ours["paths"][rel19.root + path][method]
                named = operations[method].get("operationId", "")
                # Four APIs have a bare "Create", and one document cannot hold a name twice.
                is_open = named in ("", "Create")
                assert served["operationId"].startswith(named) if is_open else served["operationId"] == named
                assert served.get("callbacks", {}).keys() >= operations[method].get("callbacks", {}).keys()
        theirs = rel19.document["components"]["schemas"]
        common = theirs.keys() & ours["components"]["schemas"].keys()
        assert common
        for name in common:
            schema = ours["components"]["schemas"][name]
            standard = {
                key
                for key, inner in schema["properties"].items()
                if "Extension" not in inner.get("description", "")
            }
            assert standard == theirs[name]["properties"].keys() - {"not"}  # A misplaced keyword.
            assert set(schema.get("required", ())) == set(theirs[name].get("required", ()))

    def test_schemathesis_finds_nothing(self, server, app, callback, rel19, steering, tmp_path):
        report = tmp_path / "report.har"
        (tmp_path / "schemathesis.toml").write_text(self.configuration)
        run = subprocess.run(
            [
                Path(sys.executable).with_name("schemathesis"),
                *("run", shared_file(f"openapi/{rel19.name}.json"), "--url", server.api + rel19.root),
                *(
                    "--header",
                    f"Authorization: Bearer {app.token}",
                    "--seed",
                    "29486",
                    "--max-examples",
                    "40",
                ),
                *("--phases", "coverage,fuzzing", "--generation-database", "none", "--no-color"),
                *("--suppress-health-check", "all", "--report", "har", "--report-har-path", report),
                "--checks",
                "not_a_server_error,status_code_conformance,content_type_conformance,"
                "response_headers_conformance,response_schema_conformance",
            ],
            env=os.environ
            | {
                "SCHEMATHESIS_HOOKS": "tests.support.steering",
                "HYPOTHESIS_STORAGE_DIRECTORY": str(ROOT / ".hypothesis"),  # Its Unicode tables are dear.
                "PYTHONPATH": str(ROOT),
                "CALLBACK": callback.uri,
                "STEERING": json.dumps(steering),
            },
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )

        assert run.returncode == 0, run.stdout + run.stderr
        entries = json.loads(report.read_text())["log"]["entries"]
        for header in (each for entry in entries for each in entry["response"]["headers"] if self.tidies):
            if header["name"].lower() == "location":
                app.http.delete(header["value"])
        succeeded = [
            rel19.operation(entry["request"]["method"], urlsplit(entry["request"]["url"]).path)
            for entry in entries
            if 200 <= entry["response"]["status"] < 300
        ]
        for path, operations in rel19.document["paths"].items():
            for method in operations.keys() - {"parameters"}:
                assert any(operations[method] is each for each in succeeded), (
                    f"{method} {path} never succeeded"
                )
