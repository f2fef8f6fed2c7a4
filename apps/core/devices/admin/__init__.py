from apps.core.devices.admin import devices, groups, states
from apps.core.devices.admin.deliveries import DeliveryAdmin
from apps.core.devices.admin.states import DeviceAnswers

__all__ = ["DeliveryAdmin", "DeviceAnswers", "devices", "groups", "states"]
