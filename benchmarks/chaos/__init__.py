"""Numbered traffic under faults, checked from outside. See docs/operators/performance.md."""
