"""The device link through an MQTT broker (docs/mqtt.md)."""
