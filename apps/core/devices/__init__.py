"""Devices, their groups, and the deliveries held for them."""
