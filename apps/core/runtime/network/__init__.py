"""Clients for TLS and MQTT."""
