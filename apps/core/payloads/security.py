"""Takes the content out of a security envelope. The signature is not verified."""

VERSION = b"\x03"
UNSECURED, SIGNED = VERSION + b"\x80", VERSION + b"\x81"
LEAST_TRAILER = 3 + 1 + 66  # The header information, the signer and the signature.
V1_1_1, V1_2_1 = b"\x01", b"\x02"  # The first byte in those versions of ETSI TS 103 097.
READABLE = (b"\x00", b"\x01")  # Their payload types "unsecured" and "signed".


def content(envelope: bytes) -> bytes:
    """Opens any version of ETSI TS 103 097, and IEEE 1609.2 data. Empty if encrypted or cut short."""
    return _before_asn1(envelope) if envelope.startswith((V1_1_1, V1_2_1)) else _oer(envelope)


def _before_asn1(envelope: bytes) -> bytes:
    """Opens a SecuredMessage: header fields, a payload with its type, and trailer fields."""
    is_first = envelope.startswith(V1_1_1)  # It also names a profile, and has a list of payloads.
    _, at = _vector(envelope, 1 + is_first)
    if is_first:
        at, trailer = _vector(envelope, at)
        start, end = _vector(envelope, at + 1)
    else:
        start, end = _vector(envelope, at + 1)
        trailer = end
    is_whole = end <= trailer and _vector(envelope, trailer)[1] <= len(envelope)
    return envelope[start:end] if is_whole and envelope.startswith(READABLE, at) else b""


def _vector(envelope: bytes, at: int) -> tuple[int, int]:
    """Tells where a vector's content starts and ends. Its length has one more byte for each leading 1."""
    if at >= len(envelope):
        return at + 1, at + 1
    size = 9 - (envelope[at] ^ 0xFF).bit_length()
    return at + size, at + size + (int.from_bytes(envelope[at : at + size]) & (1 << 7 * size) - 1)


def _oer(envelope: bytes) -> bytes:
    """Opens IEEE 1609.2 data, which TS 103 097 uses from V1.3.1."""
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
