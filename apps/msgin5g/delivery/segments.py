"""Splits a message to fit its recipient (TS 23.554 clause 8.5)."""

from collections.abc import Iterator
from itertools import pairwise

import orjson


def cuts(text: bytes, size: int) -> Iterator[int]:
    """Where pieces of at most `size` bytes of UTF-8 begin and end, never inside a character."""
    end = 0
    yield end
    while end < len(text):
        end = min(end + size, len(text))
        while end < len(text) and text[end] & 0xC0 == 0x80:
            end -= 1
        yield end


def segmented(frame: bytes, size: int) -> Iterator[bytes]:
    """The frames for a device with this segment size. They are made as they are sent."""
    message = orjson.loads(frame)
    text = message.get("payload", "").encode()
    if len(text) <= size:
        yield frame
        return
    total = sum(1 for _ in cuts(text, size)) - 1
    frame_id = message["id"]
    for number, (start, end) in enumerate(pairwise(cuts(text, size)), 1):
        parameters = {"segId": frame_id, "segNumb": number}
        parameters |= (
            {"totalSegCount": total} if number == 1 else {"lastSegFlag": True} if number == total else {}
        )
        own = {
            "id": f"{frame_id}.{number}",
            "payload": text[start:end].decode(),
            "segInd": True,
            "segParams": parameters,
        }
        yield orjson.dumps(message | own)
        message.pop("delivStReqInd", None)  # Only the first asks for a report.
