import json
import re

import pytest
from django.core.management import call_command

from tests.support import official
from tests.support.shared import shared_file

pytestmark = pytest.mark.any_mode
OFF_UNTIL_CONFIGURED = ("/aef-security/", "/msgg-")


def test_document_is_valid_openapi(tmp_path):
    call_command("spectacular", "--validate", "--fail-on-warn", "--file", tmp_path / "openapi.yaml")

    assert "callbacks" in (tmp_path / "openapi.yaml").read_text()


def test_every_example_works(server, new_client, fleet, callback, connect):
    """Only the ports of the URIs that we call are changed, since tests keep to ports of their own."""
    document = json.loads(re.sub(r"http://127.0.0.1:900\d", callback.root, server.get("/openapi.json").text))
    connect("meter-7").register()
    app, made = new_client("app", "--positions"), {}
    tried = 0
    for path, operations in sorted(
        document["paths"].items(), key=lambda item: ("report" in item[0], item[0])
    ):
        if path.startswith(OFF_UNTIL_CONFIGURED):
            continue
        collection, variable, rest = re.fullmatch(r"(.*?)(/\{\w+\})?(/[\w-]+)?", path).groups("")
        for method, operation in operations.items():
            for media_type, content in operation.get("requestBody", {}).get("content", {}).items():
                for example in content["examples"].values():
                    response = (fleet if "ue-message" in path else app).http.request(
                        method,
                        made[collection] + rest if variable else path,
                        content=json.dumps(example["value"]),
                        headers={"Content-Type": media_type},
                    )
                    assert response.is_success, (path, response.text)
                    made.setdefault(path, response.headers.get("location"))
                    tried += 1

    assert tried >= 33
    for uri in made.values():
        if uri and "/vae-" in uri:  # Or they would configure the vehicles of other tests.
            app.http.delete(uri)
    assert document["servers"] == [{"url": server.api}]


def test_examples_of_what_is_off_fit_the_official_schemas(server):
    shared_file("openapi")
    paths, checked = server.get("/openapi.json").json()["paths"], set()
    for definition in official.definitions():
        for path in paths:
            if path.startswith(OFF_UNTIL_CONFIGURED) and (theirs := definition.operation("post", path)):
                schema = theirs["requestBody"]["content"]["application/json"]["schema"]
                [example] = paths[path]["post"]["requestBody"]["content"]["application/json"][
                    "examples"
                ].values()
                assert definition.errors(schema, example["value"]) == [], path
                checked.add(path)

    assert len(checked) == 7
