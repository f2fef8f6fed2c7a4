import math

import pytest
import shapely

from apps.core.clients.services import create_client
from apps.core.devices.models import AreaWatch, Device, Stay
from apps.core.devices.services import area_events, positions
from apps.core.geo.circles import Circle
from apps.core.sbi.models import Resource


def test_position_that_causes_a_crossing_is_stored_with_it(db):
    """Otherwise a link that takes the device over would go on from an older one, and see it cross back."""
    area_events.watch(
        Resource.objects.create(client=create_client("app", "app")[0]), shapely.box(10, 47, 12, 49)
    )
    watch = AreaWatch.objects.get()
    Device.objects.create(ue_id="car", connection="c")
    positions.save_positions([positions.reported("car", "c", 40, 11)])

    area_events.observe(
        [area_events.Sighting(positions.reported("car", "c", 48, 11), [watch.inner, watch.outer])]
    )

    assert Device.objects.get().lat == 48


@pytest.fixture
def visit(db):
    """Has a device seen east of the centre of a zone of 50 m, and tells whether it is inside afterwards."""
    resource = Resource.objects.create(client=create_client("app", "app")[0])
    area_events.watch(resource, Circle(60, 11, 50).shape)
    watch = AreaWatch.objects.get()
    Device.objects.create(ue_id="car", connection="c")

    def visit(position):
        area_events.observe([area_events.Sighting(position, [watch.inner, watch.outer])])
        return Stay.objects.exists()

    return visit


def east(metres, accuracy=None):
    return positions.reported("car", "c", 60, 11 + metres / 55_800, accuracy=accuracy)


@pytest.mark.parametrize(
    ("metres", "accuracy", "enters"),
    [(49, 0, True), (49, 5, True), (49, -1, True), (0, 50, True), (30, 30, False), (0, 2500, False)],
)
def test_entry_needs_the_whole_circle_within_the_slack(visit, metres, accuracy, enters):
    assert visit(east(metres, accuracy)) == enters


@pytest.mark.parametrize(
    ("metres", "accuracy", "leaves"),
    [(56, 5, True), (80, 40, False), (890, 800, True), (890, 2500, False), (9e5, math.inf, False)],
)
def test_exit_needs_the_whole_circle_outside(visit, metres, accuracy, leaves):
    assert visit(east(0))
    assert visit(east(metres, accuracy)) != leaves


@pytest.mark.parametrize("accuracy", [2500, math.inf])
def test_coarse_position_stays_coarse_for_a_link_that_takes_over(visit, accuracy):
    assert visit(east(0))
    positions.save_positions([east(890, accuracy)])

    assert visit(positions.fresh("car")._replace(connection="c"))


@pytest.mark.usefixtures("visit")
def test_circle_reaches_across_the_antimeridian():
    area_events.watch(AreaWatch.objects.get().resource, Circle(0, 179.999, 50).shape)
    watch = AreaWatch.objects.get()
    for lon, accuracy, is_inside in ((179.999, 8, True), (-179.999, 2500, True), (-179.999, 8, False)):
        position = positions.reported("car", "c", 0, lon, accuracy=accuracy)
        area_events.observe([area_events.Sighting(position, [watch.inner, watch.outer])])
        assert Stay.objects.exists() == is_inside
