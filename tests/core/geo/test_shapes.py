"""Shapes against Vincenty's direct formula, which shares no code with pyproj."""

from math import atan2, cos, degrees, hypot, radians, sin, sqrt, tan

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from shapely import intersects_xy

from apps.core.geo import shapes
from apps.core.sbi.areas import outline

pytestmark = pytest.mark.any_mode
A, F = 6378137.0, 1 / 298.257223563
B = A * (1 - F)


def travel(centre, azimuth, distance):
    lon, lat, azimuth = radians(centre[0]), radians(centre[1]), radians(azimuth)
    u = atan2((1 - F) * sin(lat), cos(lat))
    start, sin_alpha = atan2(tan(u), cos(azimuth)), cos(u) * sin(azimuth)
    cos2_alpha = 1 - sin_alpha**2
    k = cos2_alpha * (A**2 - B**2) / B**2
    a = 1 + k / 16384 * (4096 + k * (-768 + k * (320 - 175 * k)))
    b = k / 1024 * (256 + k * (-128 + k * (74 - 47 * k)))
    arc = distance / (B * a)
    for _ in range(20):
        m = cos(2 * start + arc)
        inner = cos(arc) * (2 * m**2 - 1) - b / 6 * m * (4 * sin(arc) ** 2 - 3) * (4 * m**2 - 3)
        arc = distance / (B * a) + b * sin(arc) * (m + b / 4 * inner)
    across = hypot(sin_alpha, sin(u) * sin(arc) - cos(u) * cos(arc) * cos(azimuth))
    lat = atan2(sin(u) * cos(arc) + cos(u) * sin(arc) * cos(azimuth), (1 - F) * across)
    turn = atan2(sin(arc) * sin(azimuth), cos(u) * cos(arc) - sin(u) * sin(arc) * cos(azimuth))
    c = F / 16 * cos2_alpha * (4 + F * (4 - 3 * cos2_alpha))
    lon += turn - (1 - c) * F * sin_alpha * (arc + c * sin(arc) * (m + c * cos(arc) * (2 * m**2 - 1)))
    return (degrees(lon) + 180) % 360 - 180, degrees(lat)


def holds(shape, *journey):
    return bool(intersects_xy(shape, *travel(*journey)))


hard = st.sampled_from([(180, 0), (-179.9999, 65), (11.56, 48.16), (15.6, 78.2), (170, 89.999), (0, -89.5)])
centres = hard | st.tuples(st.floats(-180, 180), st.floats(-89.999, 89.999))
sizes = st.sampled_from([10, 300, 20_000, 1_000_000, 4_900_000])
directions = st.lists(st.floats(0, 360), min_size=8, max_size=8)
few = settings(max_examples=40)


def margin(size):
    """The accuracy that the docs state."""
    return max(0.1, size * 1e-4)


@few
@given(centres, sizes, directions)
def test_circle_ends_at_its_radius(centre, radius, azimuths):
    shape = shapes.ellipse(centre, radius, radius)

    assert shape.is_valid
    for azimuth in (0, 180, *azimuths):
        assert holds(shape, centre, azimuth, radius - margin(radius))
        assert not holds(shape, centre, azimuth, radius + margin(radius))


@few
@given(centres, sizes, st.integers(0, 180), directions)
def test_ellipse_is_turned_clockwise_from_north(centre, major, orientation, azimuths):
    shape = shapes.ellipse(centre, major, major / 2, orientation)

    for azimuth in azimuths:
        angle = radians(azimuth - orientation)
        edge = major / sqrt(cos(angle) ** 2 + 4 * sin(angle) ** 2)
        assert holds(shape, centre, azimuth, edge - margin(major))
        assert not holds(shape, centre, azimuth, edge + margin(major))


@few
@given(centres, sizes, st.integers(0, 360), st.sampled_from([20, 200, 350, 360]), directions)
def test_arc_lies_between_its_radii_and_its_angles(centre, outer, offset, angle, azimuths):
    inner = outer / 2
    shape = shapes.ring_sector(centre, inner, outer - inner, offset, angle)

    for azimuth in azimuths:
        along = (azimuth - offset) % 360
        if min(along, 360 - along, abs(along - angle)) > 1:
            distances = (
                inner - margin(outer),
                inner + margin(outer),
                outer - margin(outer),
                outer + margin(outer),
            )
            inside = along < angle
            assert [holds(shape, centre, azimuth, d) for d in distances] == [False, inside, inside, False]


@few
@given(centres, sizes, st.floats(0, 360), st.booleans())
def test_polygons_edge_is_the_shortest_line_in_either_order(corner, length, azimuth, reverse):
    assume(length > 10)
    corners = [corner, travel(corner, azimuth, length), travel(corner, azimuth + 60, length)]

    shape = shapes.polygon(corners[::-1] if reverse else corners)

    aside = degrees(2 * margin(length) / (length / 2))
    assert holds(shape, corner, azimuth + aside, length / 2)
    assert not holds(shape, corner, azimuth - aside, length / 2)


@pytest.mark.parametrize("lat", [90, -90])
def test_shapes_around_a_pole_hold_it(lat):
    square = shapes.polygon([(lon, lat * 0.9) for lon in (0, 90, 180, -90)])

    for shape in (square, shapes.ellipse((0, lat), 500_000, 500_000)):
        assert [bool(intersects_xy(shape, 45, lat * share)) for share in (1, 0.97, 0.9)] == [
            True,
            True,
            False,
        ]


@pytest.mark.parametrize(
    "more", [{"shape": "POINT"}, {"shape": "POINT_UNCERTAINTY_CIRCLE", "uncertainty": 0}]
)
def test_bare_point_gets_500_metres(more):
    shape = outline({"point": {"lon": 11.56, "lat": 48.16}} | more)

    assert [holds(shape, (11.56, 48.16), 77, distance) for distance in (499.9, 500.1)] == [True, False]
