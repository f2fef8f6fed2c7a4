import shapely

from apps.core.clients.services import create_client
from apps.core.devices.models import AreaWatch, Device
from apps.core.devices.services import area_events, positions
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
