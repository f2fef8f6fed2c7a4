"""The device link (docs/device-link.md), apart from the transport that carries its frames."""
