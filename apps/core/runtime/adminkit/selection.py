"""The rows that a confirmation is about, as one form value.

A field for each row would pass Django's limit of 1,000, and "all" would take in rows made in the meantime.
"""

from collections.abc import Iterable

from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core import signing
from django.http import HttpRequest

PREFIX = SALT = "vae.selection:"


def pack(pks: Iterable[object]) -> str:
    return PREFIX + signing.dumps([str(pk) for pk in pks], salt=SALT, compress=True)


def unpack(request: HttpRequest) -> list[str] | None:
    """Returns the confirmed keys, or None if rows were ticked in a list. It may raise `BadSignature`."""
    value = request.POST.get(ACTION_CHECKBOX_NAME, "")
    return signing.loads(value.removeprefix(PREFIX), salt=SALT) if value.startswith(PREFIX) else None
