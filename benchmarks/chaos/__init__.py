"""Numbered traffic under faults, checked from outside. See docs/performance.md."""
