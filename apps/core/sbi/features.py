"""Feature negotiation (TS 29.500 clause 6.6.2)."""

from enum import IntFlag
from typing import Any


class Feature(IntFlag):
    """The numbering of TS 29.486 tables 6.1.8-1, 6.3.8-1 and 6.4.8-1."""

    TEST_EVENT = 1
    WEBSOCKET = 2


def agreed(document: dict[str, Any], supported: int) -> int:
    return int(document.get("suppFeat") or "0", 16) & int(supported)


def negotiate(document: dict[str, Any], supported: int) -> dict[str, Any]:
    """The document as the server keeps it: with the features of both sides, if it named any."""
    if "suppFeat" not in document:
        return document
    return document | {"suppFeat": f"{agreed(document, supported):X}"}
