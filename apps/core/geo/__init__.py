"""Areas: named polygons, quadkeys and opaque names."""
