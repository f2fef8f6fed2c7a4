"""Latitude and longitude in the 24 bits each of TS 23.032 clause 6.1, which are good to 3 m."""

import math


def latitude(degrees: float) -> int:
    """A sign, and 23 bits."""
    return (degrees < 0) << 23 | min(math.floor(abs(degrees) * 2**23 / 90), 2**23 - 1)


def longitude(degrees: float) -> int:
    """In two's complement."""
    return math.floor(degrees * 2**24 / 360) % 2**24


def as_point(lat: float, lon: float) -> str:
    """A point with an uncertainty circle (clause 7). Vehicles tell us no uncertainty, so that is 0."""
    return f"10{latitude(lat):06X}{longitude(lon):06X}00"
