"""A payload in a few words, for lists and the trace."""

import math

from apps.core.payloads.reader import read
from apps.core.payloads.readings import Awareness, Denm

MAX_TEXT = 60
CAUSES = {  # ETSI TS 102 894-2.
    1: "traffic condition",
    2: "accident",
    3: "roadworks",
    4: "detected roadworks",
    5: "impassable road",
    6: "slippery road",
    7: "aquaplaning",
    9: "bad road surface",
    10: "obstacle on the road",
    11: "animal on the road",
    12: "people on the road",
    14: "wrong-way driver",
    15: "rescue and recovery work",
    17: "extreme weather",
    18: "poor visibility",
    19: "precipitation",
    20: "violence",
    26: "slow vehicle",
    27: "dangerous end of queue",
    28: "public transport approaching",
    91: "vehicle breakdown",
    92: "post-crash",
    93: "human problem",
    94: "stationary vehicle",
    95: "emergency vehicle approaching",
    96: "dangerous curve",
    97: "collision risk",
    98: "signal violation",
    99: "dangerous situation",
    100: "level crossing",
}


def describe(payload: bytes) -> str:
    """One line of plain text. It may be the sender's own, so a page must escape it."""
    reading = read(payload)
    if isinstance(reading, Denm):
        return ", ".join(filter(None, _denm(reading)))
    if isinstance(reading, Awareness):
        speed = "" if reading.speed is None else f", {reading.speed:.0f} m/s"
        return reading.kind + speed + (", no position" if reading.lat is None else "")
    if reading:
        return reading.kind
    return _text(payload) or ("1 byte" if len(payload) == 1 else f"{len(payload):,} bytes")


def _denm(denm: Denm) -> list[str | None]:
    cause = CAUSES.get(denm.cause, f"cause {denm.cause}") if denm.cause else None
    if denm.termination:
        return [denm.kind, cause, "cancelled" if denm.termination == "cancellation" else "negated"]
    reach = denm.distance or (max(denm.area.a, denm.area.b) if denm.area else None)
    return [denm.kind, cause, _length(reach) if reach else None, _duration(denm.validity)]


def _length(metres: float) -> str:
    if math.isinf(metres):
        return "over 10 km"
    return f"{metres:g} m" if metres < 1000 else f"{metres / 1000:.3g} km"


def _duration(seconds: int) -> str:
    parts = {"h": seconds // 3600, "min": seconds // 60 % 60, "s": seconds % 60}
    return " ".join(f"{count} {unit}" for unit, count in parts.items() if count) or "0 s"


def _text(payload: bytes) -> str:
    try:
        text = " ".join(payload.decode("utf-8-sig").split())
    except UnicodeDecodeError:
        return ""
    if not text.isprintable():
        return ""
    return text if len(text) <= MAX_TEXT else text[: MAX_TEXT - 1] + "…"
