"""Attributes with strict JSON types. Each error message completes the attribute's JSON pointer."""

import binascii
import re
from datetime import datetime
from typing import Any, NoReturn

from django.conf import settings
from django.utils import timezone
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers

from apps.core.sbi import codec

MESSAGES: Any = {"required": "is required", "null": "must not be null"}
INCORRECT = "incorrect"  # The error code for a value that passes the schema but that we cannot act on.


def malformed(reason: str) -> NoReturn:
    raise serializers.ValidationError(reason, "invalid")


def incorrect(reason: str) -> NoReturn:
    raise serializers.ValidationError(reason, INCORRECT)


class Attribute(serializers.Field):
    """Optional unless it says otherwise, as in the 3GPP data tables."""

    default_error_messages = MESSAGES

    def __init__(self, *, required: bool = False, **kwargs: Any) -> None:
        super().__init__(required=required, **kwargs)

    def to_representation(self, value: Any) -> Any:
        return value


@extend_schema_field({"type": "string"})
class String(Attribute):
    def __init__(self, *, limit: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.limit = limit

    def to_internal_value(self, data: Any) -> Any:
        if not isinstance(data, str):
            malformed("must be a string")
        if "\0" in data:
            incorrect("must not contain U+0000")  # PostgreSQL cannot store it.
        if self.limit and len(data) > self.limit:
            incorrect(f"must have at most {self.limit} characters")
        return data


class Enumeration(String):
    """Open in the schema, but we can act only on the values that we know."""

    def __init__(self, *values: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.values = values
        self.help_text = f"One of {', '.join(values)}. {self.help_text or ''}".strip()

    def to_internal_value(self, data: Any) -> str:
        if super().to_internal_value(data) not in self.values:
            incorrect(f"must be one of {', '.join(self.values)}")
        return data


@extend_schema_field({"type": "string", "minLength": 1, "maxLength": settings.VAE_MAX_IDENTIFIER})
class Identifier(String):
    def to_internal_value(self, data: Any) -> str:
        if not 0 < len(super().to_internal_value(data)) <= settings.VAE_MAX_IDENTIFIER:
            incorrect(f"must have 1 to {settings.VAE_MAX_IDENTIFIER} characters")
        return data


@extend_schema_field({"type": "string", "format": "byte"})
class Payload(String):
    """Checked as base64 and kept as sent."""

    def to_internal_value(self, data: Any) -> str:
        try:
            size = len(binascii.a2b_base64(super().to_internal_value(data), strict_mode=True))
        except ValueError:
            size = -1
        if size < 0 or len(data) != (size + 2) // 3 * 4:  # Strict mode lets surplus padding pass.
            malformed("must be base64 (RFC 4648 section 4), with padding and without line breaks")
        if size > settings.VAE_MAX_PAYLOAD:
            incorrect(f"has {size} bytes, more than the limit of {settings.VAE_MAX_PAYLOAD}")
        return data


@extend_schema_field({"type": "string", "pattern": "^[A-Fa-f0-9]*$"})
class SupportedFeatures(String):
    def to_internal_value(self, data: Any) -> str:
        if not re.fullmatch("[A-Fa-f0-9]*", super().to_internal_value(data)):
            malformed("must be hexadecimal digits")
        return data


@extend_schema_field({"type": "string", "format": "date-time"})
class DateTime(String):
    def to_internal_value(self, data: Any) -> datetime:
        try:
            return codec.read_time(super().to_internal_value(data))
        except ValueError as error:
            malformed(str(error))


class Expiry(DateTime):
    def to_internal_value(self, data: Any) -> datetime:
        time = super().to_internal_value(data)
        if time <= timezone.now():
            incorrect(f"lies in the past; the server's time is {codec.write_time(timezone.now())}")
        return time


@extend_schema_field({"type": "boolean"})
class Boolean(Attribute):
    def to_internal_value(self, data: Any) -> bool:
        if not isinstance(data, bool):
            malformed("must be true or false")
        return data


@extend_schema_field({"type": "number"})
class Number(Attribute):
    types: tuple[type, ...] = (int, float)
    noun = "a number"

    def __init__(self, minimum: float, maximum: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.minimum, self.maximum = minimum, maximum

    def to_internal_value(self, data: Any) -> Any:
        if type(data) not in self.types or not self.minimum <= data <= self.maximum:
            malformed(f"must be {self.noun} from {self.minimum} to {self.maximum}")
        return data


@extend_schema_field({"type": "integer"})
class Integer(Number):
    types = (int,)
    noun = "an integer"


class Array(serializers.ListField):
    default_error_messages = MESSAGES

    def __init__(
        self, child: serializers.Field, limit: int, *, required: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(child=child, required=required, **kwargs)
        self.limit = limit

    def to_internal_value(self, data: Any) -> list[Any]:
        if not isinstance(data, list):
            malformed("must be an array")
        if len(data) > self.limit:
            incorrect(f"must have at most {self.limit} items")
        return self.run_child_validation(data)
