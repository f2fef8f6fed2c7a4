from apps.core.devices.services import deliveries, groups, handovers, inbox, precedence, registry

__all__ = ["deliveries", "groups", "handovers", "inbox", "precedence", "registry"]
