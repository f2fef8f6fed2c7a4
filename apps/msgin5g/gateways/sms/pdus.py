"""smpplib's PDUs, without its habit of cutting what is too long and accepting what is too short."""

import struct
from typing import Any

from smpplib import command, consts

HEADER = struct.Struct(">LLLL")  # Length, command, status and sequence number.
DELIVER_SM, DATA_SM = 0x05, 0x103
HAS_HEADER, MESSAGE_TYPE = 0x40, 0x3C  # Bits of esm_class (SMPP 3.4 section 5.2.12).
TAGS = {tag: name for name, tag in consts.OPTIONAL_PARAMS.items()}


class WholeFields:
    params: dict[str, Any]

    def _generate_string(self, field: str) -> bytes:
        return (getattr(self, field) or "").encode("latin-1") + b"\0"

    def _parse_string(self, field: str, data: bytes, pos: int) -> tuple[bytes, int]:
        end = data.index(b"\0", pos)
        setattr(self, field, data[pos:end])
        return data, end + 1

    def parse_optional_params(self, data: bytes) -> None:
        """Skips those that it does not know, and goes by each one's own length."""
        position = 0
        while position + 4 <= len(data):
            tag, length = struct.unpack_from(">HH", data, position)
            name, value = TAGS.get(tag, ""), data[position + 4 : position + 4 + length]
            position += 4 + length
            if name not in self.params:
                continue
            if len(value) < length:
                raise ValueError(f"{name} is shorter than its length")
            setattr(self, name, int.from_bytes(value) if self.params[name].type is int else value)


class Bind(WholeFields, command.BindTransmitter):
    pass


class SubmitSm(WholeFields, command.SubmitSM):
    pass


class DeliverSm(WholeFields, command.DeliverSM):
    pass


class DataSm(WholeFields, command.DataSM):
    sm_length, short_message = 0, None


def write(name: str, number: int, **fields: Any) -> bytes:
    kind = Bind if name.startswith("bind_") else SubmitSm if name == "submit_sm" else None
    pdu = (kind or command.factory)(name, sequence=number, **fields)
    pdu.sequence = number
    return pdu.generate()


def read(raw: bytes) -> Any:
    """A deliver_sm or a data_sm."""
    is_data = HEADER.unpack_from(raw)[1] == DATA_SM
    pdu = DataSm("data_sm", sequence=0) if is_data else DeliverSm("deliver_sm", sequence=0)
    pdu.parse(raw)
    if pdu.data_coding is None or len(pdu.short_message or b"") < pdu.sm_length:
        raise ValueError("it ends too early")
    octets = user_data(pdu)
    if pdu.esm_class & (HAS_HEADER | MESSAGE_TYPE) == HAS_HEADER and octets and octets[0] >= len(octets):
        raise ValueError("its user data header is longer than its text")
    return pdu


def user_data(pdu: Any) -> bytes:
    return pdu.message_payload or pdu.short_message or b""


def text(octets: bytes | None) -> str:
    return (octets or b"").partition(b"\0")[0].decode("latin-1")
