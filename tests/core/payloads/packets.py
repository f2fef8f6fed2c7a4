"""Wraps messages as a radio stack would."""

import struct

from tests.support import asn1

# The bytes between the source's position and the transport header, or for an area after that area.
AFTER_SOURCE = {0x20: 20, 0x50: 4, 0x51: 0}
AREA = (488_400_000, -22_400_000, 700, 300, 45)


def signed(content, hashing="sha256"):
    signature = {"rSig": ("x-only", bytes(range(32))), "sSig": bytes(range(32))}
    data = {"protocolVersion": 3, "content": ("unsecuredData", content)}
    fields = {
        "hashId": hashing,
        "tbsData": {"payload": {"data": data}, "headerInfo": {"psid": 37}},
        "signer": ("self", 0),
        "signature": ("ecdsaNistP256Signature", signature),
    }
    return asn1.envelope_type().to_coer({"protocolVersion": 3, "content": ("signedData", fields)})


def _vector(content):
    size = len(content)
    return (bytes([size]) if size < 128 else struct.pack(">H", 0x8000 | size)) + content


def signed_before_asn1(content, version=2, header=13, kind=1):
    """TS 103 097 V1.2.1, or with `version=1` V1.1.1. A header with a certificate is over 127 bytes long."""
    payload, trailer = bytes([kind]) + _vector(content), _vector(b"\x01" + bytes(range(66)))
    if version == 1:
        return b"\x01\x01" + _vector(bytes(header)) + _vector(payload) + trailer
    return b"\x02" + _vector(bytes(header)) + payload + trailer


RADIO = b"\x0f\x01\xac\x10\x01\x0c\x04\x01\x94"  # Channel, data rate and power, as WAVE elements.
WSMP_HEADERS = [
    b"\x03\x00\x20",
    b"\x03\x00\x80\x02",
    b"\x03\x00\xc0\x00\x01",
    b"\x03\x00\xe0\x00\x00\x17",
    b"\x0b\x03" + RADIO + b"\x00\x20",
    b"\x0b\x01\x17" + _vector(bytes(200)) + b"\x01\x20\x03" + RADIO,
    b"\x03\x02\x12\x34\x56\x78",
    b"\x03\x03\x12\x34\x56\x78\x00",
]


def short_messages(content):
    """The content behind each form of WSMP header."""
    return [
        *(header + _vector(content) for header in WSMP_HEADERS),
        b"\x02\x20\x80" + struct.pack(">H", len(content)) + content,
        b"\x02\xbf\xe0" + RADIO + b"\x80" + struct.pack(">H", len(content)) + content,
        b"\x02\x20\x81" + struct.pack(">H", len(content) + 2) + b"\x80\x01" + content,
    ]


def packet(message, port, header_type=0x50, *, area=AREA, secure=None, transport=2):
    numbered = b"" if header_type == 0x50 else b"\x00\x07\x00\x00"
    rest = bytes(AFTER_SOURCE[header_type]) if header_type in AFTER_SOURCE else struct.pack(">iiHHHxx", *area)
    common = struct.pack(">BBBBHBx", transport << 4, header_type, 2, 0x80, len(message) + 4, 10)
    inner = common + numbered + bytes(range(24)) + rest + struct.pack(">HH", port, 0) + message
    return b"\x12\x00\x05\x01" + secure(inner) if secure else b"\x11\x00\x05\x01" + inner
