"""Tells the formats apart."""

from collections.abc import Callable

from apps.core.payloads import etsi, geonetworking, its_client, j2735, security, wsmp
from apps.core.payloads.readings import Reading


def _signed_frame(payload: bytes) -> Reading | None:
    return j2735.read(security.content(payload))


def _short_message(payload: bytes) -> Reading | None:
    content = wsmp.content(payload)
    return _signed_frame(content) if content.startswith(security.VERSION) else j2735.read(content)


# By the first byte. Where two formats share one, the second byte of one is impossible in the other.
READERS: dict[int, tuple[Callable[[bytes], Reading | None], ...]] = {
    0x00: (j2735.read,),
    0x01: (etsi.read, geonetworking.read),
    0x02: (etsi.read, geonetworking.read, _short_message),
    0x03: (etsi.read, _signed_frame, _short_message),
    0x0B: (_short_message,),
    0x11: (geonetworking.read,),
    0x12: (geonetworking.read,),
} | dict.fromkeys(b"{ \t\r\n", (its_client.read,))


def read(payload: bytes) -> Reading | None:
    """What the payload says, or None if it is no message that we know. It never raises."""
    try:
        for reader in READERS.get(payload[0], ()) if payload else ():
            if reading := reader(payload):
                return reading
    except ValueError:  # It began like a message, but is none.
        pass
    return None
