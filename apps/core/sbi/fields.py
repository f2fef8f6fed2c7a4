"""Attributes with strict JSON types. Each error message completes the attribute's JSON pointer."""

import binascii
import re
from collections.abc import Callable, Iterable
from datetime import datetime
from decimal import Decimal
from typing import Any, NoReturn

from django.conf import settings
from django.utils import timezone
from drf_spectacular.drainage import get_override
from drf_spectacular.utils import extend_schema_field
from rest_framework import serializers
from rest_framework.fields import SkipField

from apps.core.sbi import codec

MESSAGES: Any = {"required": "is required", "null": "must not be null"}
LARGEST = 2**31 - 1  # For an integer to which the schema sets no limit.
INCORRECT = "incorrect"  # The error code for a value that passes the schema but that we cannot act on.


def malformed(reason: str) -> NoReturn:
    raise serializers.ValidationError(reason, "invalid")


def incorrect(reason: str, attribute: str = "") -> NoReturn:
    """`attribute` is for a data type's `validate`."""
    raise serializers.ValidationError({attribute: reason} if attribute else reason, INCORRECT)


def require(document: dict[str, Any], attributes: Iterable[str], condition: str = "") -> None:
    """For conditional attributes, in a data type's `validate`."""
    if missing := {name: f"is required {condition}".strip() for name in attributes if name not in document}:
        raise serializers.ValidationError(missing, "required")


class Attribute(serializers.Field):
    """Optional unless it says otherwise, as in the 3GPP data tables."""

    default_error_messages = MESSAGES

    def __init__(self, *, required: bool = False, **kwargs: Any) -> None:
        super().__init__(required=required, **kwargs)

    def to_representation(self, value: Any) -> Any:
        return value

    def describe(self, **keywords: Any) -> None:
        """Adds this attribute's own limits to its type's schema in /openapi.json."""
        extend_schema_field(get_override(self, "field") | keywords)(self)  # type: ignore[type-var]


@extend_schema_field({"type": "string"})
class String(Attribute):
    def __init__(self, *, limit: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.limit = limit
        if limit:
            self.describe(maxLength=min(limit, get_override(self, "field").get("maxLength", limit)))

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


class Pattern(String):
    def __init__(self, pattern: str, reason: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.pattern, self.reason = pattern, reason
        self.describe(pattern=f"^{pattern}$")

    def to_internal_value(self, data: Any) -> str:
        if not re.fullmatch(self.pattern, super().to_internal_value(data)):
            malformed(self.reason)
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


@extend_schema_field({"type": "string", "example": "2 Mbps"})
class BitRate(String):
    """TS 29.571, where each prefix is a factor of 1000."""

    UNITS = ("bps", "Kbps", "Mbps", "Gbps", "Tbps")
    FORM = rf"[0-9]+(\.[0-9]+)? ({'|'.join(UNITS)})"

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.describe(pattern=f"^{self.FORM}$")

    @classmethod
    def bits_per_second(cls, text: str) -> float:
        number, unit = text.split()
        return float(Decimal(number) * 1000 ** cls.UNITS.index(unit))

    def to_internal_value(self, data: Any) -> str:
        if not re.fullmatch(self.FORM, super().to_internal_value(data)):
            malformed(f"must be a number, a space and one of {', '.join(self.UNITS)}")
        if len(data) > 40 or self.bits_per_second(data) < 1:
            incorrect("must be at least 1 bps, in at most 40 characters")
        return data


class Address(String):
    """An IP address or prefix as TS 29.571 writes it: IPv6 in lower case, without leading zeros."""

    def __init__(self, kind: Callable[[str], object], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.kind = kind

    def to_internal_value(self, data: Any) -> str:
        try:
            written = str(self.kind(super().to_internal_value(data)))
        except ValueError as error:
            malformed(f"must be an IP address: {str(error)[:100]}")
        if ":" in data and (re.search(r"[A-F.%]|(^|[:/])0\w", data) or ("/" in written) != ("/" in data)):
            malformed(f"must be written as {written}")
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
        self.describe(minimum=minimum, maximum=maximum)

    def to_internal_value(self, data: Any) -> Any:
        if type(data) not in self.types or not self.minimum <= data <= self.maximum:
            malformed(f"must be {self.noun} from {self.minimum} to {self.maximum}")
        return data


@extend_schema_field({"type": "integer"})
class Integer(Number):
    types = (int,)
    noun = "an integer"

    def __init__(self, minimum: float, maximum: float, **kwargs: Any) -> None:
        super().__init__(minimum, maximum, **kwargs)
        if maximum >= 2**31:
            self.describe(format="int64")  # Without it, generated clients have 32 bits.


class Array(serializers.ListField):
    """An optional list that needs items is absent if it is empty, also in a merge patch.

    Generated clients send [] for a list that they leave alone. With `least` 0, an empty list is a value.
    """

    default_error_messages = MESSAGES

    def __init__(
        self, child: serializers.Field, limit: int, *, least: int = 0, required: bool = False, **kwargs: Any
    ) -> None:
        shortest = least if required and least else None
        super().__init__(child=child, required=required, min_length=shortest, max_length=limit, **kwargs)
        self.least, self.limit = least, limit
        if least > 1 and not required:
            self.help_text = f"At least {least} items, or none. {self.help_text or ''}".strip()

    def to_internal_value(self, data: Any) -> list[Any]:
        if not isinstance(data, list):
            malformed("must be an array")
        if not data and self.least and not self.required:
            raise SkipField
        if len(data) < self.least:
            malformed(f"must have at least {self.least} item{'s' * (self.least > 1)}")
        if len(data) > self.limit:
            incorrect(f"must have at most {self.limit} items")
        return self.run_child_validation(data)
