"""What clients from openapi-generator send, and whether /openapi.json tells them the truth."""

import re

import pytest
from django.conf import settings
from drf_spectacular.generators import SchemaGenerator
from openapi_schema_validator import OAS30Validator
from rest_framework.fields import SkipField
from rest_framework.serializers import ValidationError

from apps.access.link import frames
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from tests.support.messaging import REGISTRATIONS
from tests.support.official import PROBLEM
from tests.support.parties import DISTRIBUTIONS, unique
from tests.vae.file_distribution.conftest import circle, entry

pytestmark = pytest.mark.any_mode


@pytest.fixture(scope="module")
def document():
    return SchemaGenerator().get_schema(public=True)


def operations(document):
    for path, methods in document["paths"].items():
        yield from ((method, path, operation) for method, operation in methods.items())


def attributes(document, kind):
    """Each attribute of this kind in the document, with its field and its schema."""
    types, waiting = {}, [DataType]
    while waiting:
        waiting += (data_type := waiting.pop()).__subclasses__()
        types[data_type.__name__] = data_type
    found = [
        (f"{name}.{attribute}", field, schema["properties"][attribute])
        for name, schema in document["components"]["schemas"].items()
        for attribute, field in types[name.removeprefix("Patched")].shared().fields.items()
        if isinstance(field, kind)
    ]
    assert found
    return found


def takes(field, value):
    """Whether the value as a whole passes. Faults of a list's items do not count."""
    try:
        field.run_validation(value)
    except SkipField:
        pass
    except ValidationError as error:
        return isinstance(error.detail, dict)
    return True


def test_only_operations_with_a_body_refuse_an_accept_of_problem_json(server, document, new_client, closing):
    clients, http = [new_client(role, "--positions") for role in ("app", "peer")], closing(server.http())
    for method, path, operation in operations(document):
        headers = [{"Authorization": f"Bearer {client.token}", "Accept": PROBLEM} for client in clients]
        statuses = {
            http.request(method, re.sub(r"\{\w+\}", "x", path), headers=h).status_code for h in headers
        }

        assert (406 in statuses) == ("204" not in operation["responses"]), (method, path)


@pytest.mark.parametrize(
    "accept",
    [
        f"application/json, {PROBLEM}",
        "application/json; charset=utf-8",
        "Application/JSON;charset=UTF-8;q=0.9",
        "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2",  # Java's HttpURLConnection
    ],
)
def test_usual_ways_to_accept_json_are_served(app, subscription, accept):
    assert app.http.get(subscription, headers={"Accept": accept}).status_code == 200


def test_empty_optional_lists_of_a_registration_are_absent(app):
    name = {"asSvcId": unique("as")}
    profile = {"appProviders": [], "appSenarios": [], "appScenarios": ["the text's spelling"]}

    uri = app.create(REGISTRATIONS, name | {"exGroupList": [], "asProf": profile})

    assert app.http.get(uri).json() == name | {"asProf": {"appSenarios": ["the text's spelling"]}}


def test_empty_optional_lists_of_a_distribution_are_absent(app, callback):
    area, files = circle(-80, 0, 10), [entry(callback.uri)]
    body = {"fileLists": files, "maxBitrate": "1 bps", "maxDelay": 0, "qoeMetrics": []}

    made = app.http.post(DISTRIBUTIONS, json=body | {"geoArea": area | {"pointList": []}})
    no_corners = app.http.post(DISTRIBUTIONS, json=body | {"geoArea": {"shape": "POLYGON", "pointList": []}})

    assert (made.json()["geoArea"], "qoeMetrics" in made.json()) == (area, False)
    assert no_corners.json()["detail"] == "/geoArea/pointList is required"
    app.http.delete(made.headers["location"])


def test_list_that_may_be_empty_stays_empty():
    assert frames.Register.read({"ueId": "car", "serviceIds": []}) == {"ueId": "car", "serviceIds": []}


def test_document_gives_the_lengths_of_lists_that_we_take(document):
    for name, field, schema in attributes(document, fields.Array):
        allowed = OAS30Validator({key: value for key, value in schema.items() if key != "items"})
        for length in {0, field.least, field.limit + 1}:
            assert takes(field, [None] * length) == allowed.is_valid([None] * length), (name, length)


def test_document_gives_the_ranges_of_numbers_that_we_take(document):
    for name, field, schema in attributes(document, fields.Number):
        for value in (field.minimum - 1, field.minimum, field.maximum, field.maximum + 1):
            assert takes(field, value) == OAS30Validator(schema).is_valid(value), (name, value)
        if schema["type"] == "integer" and field.maximum >= 2**31:
            assert schema["format"] == "int64", name  # Without it, generators choose 32 bits.


def test_document_gives_the_lengths_of_strings_that_we_take(document):
    for name, field, schema in attributes(document, fields.String):
        if type(field) in (fields.String, fields.Identifier):
            for limit in (0, field.limit or 0, settings.VAE_MAX_IDENTIFIER):
                for value in ("x" * limit, "x" * (limit + 1)):
                    assert takes(field, value) == OAS30Validator(schema).is_valid(value), (name, len(value))


def test_document_gives_the_form_of_a_bit_rate(document):
    for name, field, schema in attributes(document, fields.BitRate):
        for value in ("2 Mbps", "2.5 Kbps", "2Mbps", "2 kbps", "fast"):
            assert takes(field, value) == OAS30Validator(schema).is_valid(value), (name, value)


def test_registration_is_answered_as_the_document_says(document, app):
    """Its `result` is a ProblemDetails with the status of a success."""
    schema = {"$ref": "#/components/schemas/ASRegistrationAck", "components": document["components"]}

    OAS30Validator(schema).validate(app.http.post(REGISTRATIONS, json={"asSvcId": unique("as")}).json())
