"""The base of all 3GPP data types, and the types that several APIs share."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import islice
from typing import Any, Self

from rest_framework import serializers
from rest_framework.fields import SkipField

from apps.core.sbi import fields, problems

MAX_INVALID_PARAMS = 20


# Validates a JSON object. Unknown attributes are ignored, and absent ones stay absent.
# It has no docstring, which /openapi.json would give as each data type's description.
class DataType(serializers.Serializer):
    default_error_messages = fields.MESSAGES | {"invalid": "must be an object"}

    @classmethod
    @cache
    def shared(cls) -> Self:
        """Building a serializer's fields costs more than validating with them, so it is done once."""
        return cls()

    def to_internal_value(self, data: Any) -> dict[str, Any]:
        """A valid object skips DRF's general machinery. For any other, that finds every fault."""
        if isinstance(data, dict) and self._required <= data.keys():
            with contextlib.suppress(serializers.ValidationError, SkipField):
                return {name: check(data[name]) for name, check in self._checks if name in data}
        return super().to_internal_value(data)

    @cached_property
    def _required(self) -> set[str]:
        return {name for name, field in self.fields.items() if field.required}

    @cached_property
    def _checks(self) -> list[tuple[str, Callable[[Any], Any]]]:
        def is_plain(field: serializers.Field) -> bool:
            return isinstance(field, fields.Attribute) and not field.allow_null

        return [(n, f.to_internal_value if is_plain(f) else f.run_validation) for n, f in self.fields.items()]

    def run_validators(self, value: Any) -> None:
        pass  # Conditions are in `validate`.

    @classmethod
    def read(cls, document: dict[str, Any]) -> dict[str, Any]:
        serializer = cls.shared()
        try:
            return serializer.run_validation(document)
        except serializers.ValidationError as error:
            faults = dict(islice(_flatten(error.detail, ""), MAX_INVALID_PARAMS))
        codes = {fault.code for fault in faults.values()}
        if "required" in codes:
            cause = "MANDATORY_IE_MISSING"
        elif codes != {fields.INCORRECT}:
            cause = "INVALID_MSG_FORMAT"
        elif any(serializer.fields[pointer.split("/")[1]].required for pointer in faults):
            cause = "MANDATORY_IE_INCORRECT"
        else:
            cause = "OPTIONAL_IE_INCORRECT"
        raise problems.invalid(cause, {pointer: str(fault) for pointer, fault in faults.items()})


class HyphenatedType(DataType):
    """For names with hyphens, which are declared with underscores."""

    def get_fields(self) -> dict[str, Any]:
        return {name.replace("_", "-"): field for name, field in super().get_fields().items()}


def _flatten(detail: Any, pointer: str) -> Iterator[tuple[str, Any]]:
    if isinstance(detail, dict):
        for key, inner in detail.items():
            yield from _flatten(inner, pointer if key == "non_field_errors" else f"{pointer}/{key}")
    else:
        yield pointer, detail[0] if isinstance(detail, list) else detail


class InvalidParam(DataType):
    param = fields.String(required=True, help_text="A JSON pointer into the request body.")
    reason = fields.String()


class ProblemDetails(DataType):
    """TS 29.571."""

    status = fields.Integer(200, 599, required=True)
    title = fields.String(required=True)
    detail = fields.String(required=True)
    cause = fields.String(required=True, help_text="TS 29.500 table 5.2.7.2-1.")
    invalidParams = fields.Array(InvalidParam(), MAX_INVALID_PARAMS)


class WebsockNotifConfig(DataType):
    """TS 29.122 clause 5.2.1.2.10."""

    websocketUri = fields.String()
    requestWebsocketUri = fields.Boolean()


class TestNotification(DataType):
    """TS 29.122 clause 5.2.5.3."""

    subscription = fields.String(required=True, help_text="The URI of the resource.")
