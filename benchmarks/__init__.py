"""Measurements, with their methods in docs/performance.md."""
