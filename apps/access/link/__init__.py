"""The device link (docs/vehicles/device-link.md), apart from the transport that carries its frames."""
