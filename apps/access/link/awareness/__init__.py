"""Relays CAMs and other awareness messages, which are of use for a moment, and are never stored."""
