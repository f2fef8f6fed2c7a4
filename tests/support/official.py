"""Validates traffic against 3GPP's OpenAPI definitions, in every release that has the operation."""

import json
import re
from functools import cache

from openapi_schema_validator import OAS30Validator, oas30_format_checker

from tests.support.shared import SHARED

PROBLEM = "application/problem+json"
# Notifications that name no resource, by an attribute that only they have.
UNNAMED = {
    "enterLeaveInfo": ("VRUZoneManagement", "EnterLeaveNotif"),
    "adaptReports": ("ServiceAndQoSControlInfo", "AdaptNotif"),
    "subscriptionId": ("ServiceAndQoSControlInfo", "QoSChangeNotif"),
}


class Definition:
    def __init__(self, path):
        self.name = f"{path.parent.name}/{path.stem}"
        self.document = json.loads(path.read_text())
        self.root = self.document["servers"][0]["url"].removeprefix("{apiRoot}")

    def resolve(self, node):
        if "$ref" not in node:
            return node
        section, name = node["$ref"].split("/")[-2:]
        return self.document["components"][section][name]

    def errors(self, schema, value):
        validator = OAS30Validator(
            schema | {"components": self.document["components"]}, format_checker=oas30_format_checker
        )
        return [error.message for error in validator.iter_errors(value)]

    def operation(self, method, path):
        for template, operations in self.document["paths"].items():
            if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", self.root + template), path):
                return operations.get(method.lower())
        return None

    def callback_schemas(self):
        if self.name.endswith("MSGS_MSGDelivery"):  # The standard defines none. We send its request types.
            for name in ("ASMessageDelivery", "UEMessageDelivery", "DeliveryStatusReport"):
                yield {"$ref": f"#/components/schemas/{name}"}
        for operations in self.document["paths"].values():
            for callback in operations.get("post", {}).get("callbacks", {}).values():
                for target in callback.values():
                    yield target["post"]["requestBody"]["content"]["application/json"]["schema"]


@cache
def definitions():
    patterns = ("TS29486", "TS29538", "TS29222_AEF")
    return [
        Definition(path) for name in patterns for path in sorted(SHARED.glob(f"openapi/rel-*/{name}_*.json"))
    ]


def check_response(response):
    """Called for every response that a test's application server gets."""
    response.read()
    if response.status_code >= 400 and response.request.method != "HEAD":
        assert response.headers["content-type"] == PROBLEM
        assert response.json().keys() >= {"status", "title", "detail", "cause"}
        assert response.json()["status"] == response.status_code
    for definition in definitions():
        if operation := definition.operation(response.request.method, response.url.path):
            _check(definition, operation["responses"], response)


def _check(definition, responses, response):
    listed = responses.get(str(response.status_code))
    assert listed or response.status_code >= 400, f"{definition.name} has no status {response.status_code}"
    expected = definition.resolve(listed or responses["default"])
    for name, header in expected.get("headers", {}).items():
        assert name in response.headers or not header.get("required"), f"{definition.name} needs {name}"
    if "content" in expected:
        schema = expected["content"][response.headers["content-type"]]["schema"]
        assert definition.errors(schema, response.json()) == [], definition.name
    elif response.status_code < 400:
        assert response.content == b""


def check_notification(body):
    """A notification that names its resource must fit that API in each release. Others must fit some API."""
    if isinstance(body, dict) and body.keys() == {"subscription"}:  # TestNotification is in no callback list.
        assert isinstance(body["subscription"], str)
        return
    for attribute, (api, name) in UNNAMED.items():
        if isinstance(body, dict) and attribute in body:
            for definition in (each for each in definitions() if each.name.endswith(api)):
                assert definition.errors({"$ref": f"#/components/schemas/{name}"}, body) == []
            return
    uri = body.get("resourceUri", "") if isinstance(body, dict) else ""
    named = [definition for definition in definitions() if definition.root + "/" in uri]
    others = [
        each
        for each in definitions()
        if ("TS29538" in each.name) == ("oriAddr" in body or "msgTopics" in body)
    ]
    for group in [[definition] for definition in named] or [others] * bool(others):
        faults = [each.errors(schema, body) for each in group for schema in each.callback_schemas()]
        assert [] in faults, f"{body!r} fits no callback of {group[0].name}: {faults}"
