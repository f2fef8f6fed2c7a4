"""Compares what arrives with what was recorded. Attributes that were added since do not count."""

import json

from tests.support.waiting import eventually


def as_in(recorded, value):
    """`value` without the attributes that have been added since."""
    if isinstance(recorded, dict) and isinstance(value, dict):
        return {name: as_in(recorded[name], value[name]) for name in recorded if name in value}
    if isinstance(recorded, list) and isinstance(value, list) and len(recorded) == len(value):
        return [as_in(*pair) for pair in zip(recorded, value, strict=True)]
    return value


def assert_same(recorded, value):
    assert as_in(recorded, value) == recorded


def arrived(receiver, **attributes):
    """Waits for a JSON request with these attributes."""

    def find():
        bodies = [json.loads(request.raw) for request in receiver.requests if request.raw.startswith(b"{")]
        return next((body for body in bodies if as_in(attributes, body) == attributes), None)

    return eventually(find)
