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


def packet(message, port, header_type=0x50, *, area=AREA, secure=None, transport=2):
    numbered = b"" if header_type == 0x50 else b"\x00\x07\x00\x00"
    rest = bytes(AFTER_SOURCE[header_type]) if header_type in AFTER_SOURCE else struct.pack(">iiHHHxx", *area)
    common = struct.pack(">BBBBHBx", transport << 4, header_type, 2, 0x80, len(message) + 4, 10)
    inner = common + numbered + bytes(range(24)) + rest + struct.pack(">HH", port, 0) + message
    return b"\x12\x00\x05\x01" + secure(inner) if secure else b"\x11\x00\x05\x01" + inner
