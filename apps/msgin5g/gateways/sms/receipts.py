"""What a delivery receipt says (SMPP 3.4 appendix B and sections 5.3.2.12, 5.3.2.31 and 5.3.2.35)."""

import re
from typing import Any, NamedTuple

from smpplib import consts

from apps.msgin5g.gateways.sms import pdus

INTERMEDIATE = 0x20  # A message type: the centre still has the SMS (section 2.11).
# Section 5.2.28, as a receipt's text spells them. SKIPPED is from SMPP 5.0.
STATES = dict(
    enumerate(
        ["ENROUTE", "DELIVRD", "EXPIRED", "DELETED", "UNDELIV", "ACCEPTD", "UNKNOWN", "REJECTD", "SKIPPED"], 1
    )
)
DELIVERED = ("DELIV", "DELIVRD", "DELIVERD", "DELIVERED")
# Prefixes, since centres spell them in many ways.
ON_ITS_WAY = ("ENROUTE", "ACCEPT", "ACKED", "BUFF", "SCHED", "QUEUED", "PENDING", "SUBMIT", "SENT")
WORD = re.compile(r"\b(id|stat|err):(?: (?![a-z]+:))?([!-~]+)")


class Receipt(NamedTuple):
    quoted_id: str  # In its text.
    tagged_id: str  # In its TLV.
    failure: str


def is_receipt(pdu: Any) -> bool:
    """A user's acknowledgement is the user's own text. Some centres mark a receipt by its TLVs alone."""
    if kind := pdu.esm_class & pdus.MESSAGE_TYPE:
        return kind != consts.SMPP_MSGTYPE_USERACK
    return bool(pdus.text(pdu.receipted_message_id) and pdu.message_state)


def _network_error(octets: bytes) -> str:
    """A network type and a code of two octets. Some centres write three digits instead."""
    return octets[:3].decode() if octets.isdigit() else str(int.from_bytes(octets[1:3]))


def read(pdu: Any) -> Receipt | None:
    """None if the SMS has not reached its device, and may yet."""
    text = pdus.user_data(pdu).replace(b"\0", b"").decode("latin-1").lower()  # Some write it in UCS-2.
    words = dict(reversed(WORD.findall(text.partition("text:")[0])))  # After that comes the SMS's own text.
    word = words.get("stat", "")[:20].upper()
    state = STATES.get(pdu.message_state) or STATES.get(int(word) if word.isdecimal() else 0, word)
    failure = ""
    if state not in DELIVERED:
        if state in ("", "0") or state.startswith(ON_ITS_WAY) or pdu.esm_class & INTERMEDIATE:
            return None
        code = words.get("err", "")[:20] or _network_error(pdu.network_error_code or b"")
        failure = f"The SMS centre reports {state}" + (f", error {code}" if code.strip("0") else "")
    return Receipt(words.get("id", ""), pdus.text(pdu.receipted_message_id), failure)
