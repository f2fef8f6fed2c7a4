"""Feature negotiation (TS 29.500 clause 6.6.2)."""

from enum import IntFlag
from typing import Any


class Feature(IntFlag):
    """The numbering of TS 29.486 tables 6.1.8-1, 6.3.8-1 and 6.4.8-1."""

    TEST_EVENT = 1
    WEBSOCKET = 2


NEEDS = {Feature.WEBSOCKET: Feature.TEST_EVENT}  # As those tables say.


def agreed(document: dict[str, Any], supported: int) -> int:
    return int(document.get("suppFeat") or "0", 16) & int(supported)


def negotiate(document: dict[str, Any], supported: int) -> dict[str, Any]:
    """The document as the server keeps it: with the features of both sides, if it named any."""
    if "suppFeat" not in document:
        return document
    both = agreed(document, supported)
    if isinstance(supported, Feature):  # Other APIs give these numbers other meanings.
        both &= ~sum(int(feature) for feature, needed in NEEDS.items() if not both & needed)
    return document | {"suppFeat": f"{both:X}"}
