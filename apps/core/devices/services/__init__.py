from apps.core.devices.services import (
    deliveries,
    erasure,
    groups,
    handovers,
    inbox,
    owners,
    precedence,
    registry,
)

__all__ = ["deliveries", "erasure", "groups", "handovers", "inbox", "owners", "precedence", "registry"]
