"""TLS for the connections that we open."""

import ssl
from functools import lru_cache
from pathlib import Path

from django.conf import settings


def tls_context(certificate: str = "", alpn: str = "") -> ssl.SSLContext:
    """`certificate` is a PEM file for mutual TLS. It is read again once it has changed.

    `alpn` is the one protocol to offer. Contexts are shared, so never change one.
    """
    changed = Path(certificate).stat().st_mtime_ns if certificate else 0
    return _context(settings.VAE_EGRESS_CA_FILE, certificate, changed, alpn)


@lru_cache(maxsize=32)
def _context(extra_authorities: Path | None, certificate: str, changed: int, alpn: str) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if certificate:
        context.load_cert_chain(certificate, password="")
    if extra_authorities:
        context.load_verify_locations(extra_authorities)
    if alpn:
        context.set_alpn_protocols([alpn])
    return context
