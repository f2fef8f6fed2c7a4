"""Encrypts text that must outlast a request, or pass between processes."""

from base64 import urlsafe_b64encode

from cryptography.fernet import Fernet, InvalidToken
from django.utils.crypto import salted_hmac


def _cipher(key: str) -> Fernet:
    return Fernet(urlsafe_b64encode(salted_hmac("vae.sealing", key, algorithm="sha256").digest()))


def seal(text: str, key: str) -> str:
    """Encrypts the text, so that reading it takes both `key` and the server's secret key."""
    return _cipher(key).encrypt(text.encode()).decode()


def unseal(sealed: str, key: str, seconds: int | None = None) -> str | None:
    """Returns the text, or None if it has another key or is older than `seconds`."""
    try:
        return _cipher(key).decrypt(sealed.encode(), seconds).decode()
    except InvalidToken:
        return None
