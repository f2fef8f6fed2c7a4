from apps.core.devices.admin import devices, groups, states
from apps.core.devices.admin.deliveries import DeliveryAdmin

__all__ = ["DeliveryAdmin", "devices", "groups", "states"]
