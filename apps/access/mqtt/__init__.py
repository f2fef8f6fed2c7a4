"""The device link through an MQTT broker (docs/vehicles/mqtt.md)."""
