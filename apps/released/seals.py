"""Encrypts what a wake-up brings, so that whoever can use Redis can neither read nor forge it."""

from base64 import b64decode, b64encode
from functools import cache
from typing import Any

import orjson
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from django.conf import settings
from django.utils.crypto import salted_hmac

MARK = b"~"


@cache
def _cipher(secret: str) -> AESSIV:
    """AES-SIV needs no nonce."""
    return AESSIV(salted_hmac("wake-up", settings.REDIS_PREFIX, secret, algorithm="sha256").digest())


def seal(value: Any, channel: str) -> bytes:
    """One word, without white space."""
    return MARK + b64encode(_cipher(settings.SECRET_KEY).encrypt(orjson.dumps(value), [channel.encode()]))


def unseal(word: bytes, channel: str) -> Any:
    """None if it was sealed with another key, or for another channel."""
    try:
        return orjson.loads(_cipher(settings.SECRET_KEY).decrypt(b64decode(word[1:]), [channel.encode()]))
    except (InvalidTag, ValueError):
        return None
