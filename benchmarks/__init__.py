"""Measurements, with their methods in docs/operators/performance.md."""
