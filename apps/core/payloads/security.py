"""Takes the content out of a security envelope. The signature is not verified."""

VERSION = b"\x03"
UNSECURED, SIGNED = VERSION + b"\x80", VERSION + b"\x81"
LEAST_TRAILER = 3 + 1 + 66  # The header information, the signer and the signature.


def content(envelope: bytes) -> bytes:
    """Of IEEE 1609.2 data in OER, as in ETSI TS 103 097 from V1.3.1. Empty if encrypted or cut short."""
    start = trailer = 0
    if envelope.startswith(SIGNED):
        # After the hash algorithm, a flag says that the data is here, and not only its hash.
        if len(envelope) < 4 or not envelope[3] & 0x40:
            return b""
        start, trailer = 4, LEAST_TRAILER
    if not envelope.startswith(UNSECURED, start) or len(envelope) < start + 3:
        return b""
    length, start = envelope[start + 2], start + 3
    if length & 0x80:
        size = length & 0x7F
        length, start = int.from_bytes(envelope[start : start + size]), start + size
    return envelope[start : start + length] if start + length + trailer <= len(envelope) else b""
