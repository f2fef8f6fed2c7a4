from apps.core.devices.services import deliveries, groups, inbox, registry

__all__ = ["deliveries", "groups", "inbox", "registry"]
