"""What may be published, and where."""

import json
import runpy

import pytest
import shapely
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from apps.core.geo import shapes
from apps.core.runtime.background.housekeeping import ago
from apps.vae.its_client import coverage, messages, services
from apps.vae.its_client.models import RetainedTopic
from tests.vae.its_client.fleet import denm, listened_to, recorded, tile
from vaeproject import options
from vaeproject.environment import SettingError

pytestmark = pytest.mark.any_mode
POSITION, EVENT = "management_container/event_position", "situation_container/event_type"


def times_heard(tiles, lat, lon, depth=15):
    filters = listened_to(lat, lon, depth)
    return sum(each[3 : 3 + depth] in filters for each in tiles)


def changed(path, value):
    """`...` removes it."""
    body = json.loads(denm())
    parent, (*names, last) = body["message"], path.split("/")
    for name in names:
        parent = parent[name]
    parent[last] = value
    if value is ...:
        del parent[last]
    return json.dumps(body).encode()


def test_all_that_its_client_sends_may_be_sent_to_it():
    kinds = [each["topic"].split("/")[3].upper() for each in recorded()]

    assert [messages.check(each["body"].encode(), kind) for each, kind in zip(recorded(), kinds, strict=True)]
    assert set(kinds) == {"CAM", "DENM", "CPM"}


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("situation_container", ..., "event_type/cause"),
        (f"{EVENT}/cause", 4, "the cause 4"),
        (f"{EVENT}/subcause", 9, "the subcause 9 of the cause 2"),
        (f"{EVENT}/subcause", None, "event_type/subcause"),
        (EVENT, {"cause": 0, "subcause": 0}, "the subcause 0 of the cause 0"),
        (f"{POSITION}/altitude", ..., "altitude"),
        (f"{POSITION}/altitude", {"value": 1, "confidence": 1}, "altitude"),
        (f"{POSITION}/latitude", 900_000_002, "latitude"),
        (f"{POSITION}/longitude", -1_800_000_000, "longitude"),
        ("management_container/detection_time", 2**60, "not a valid DENM"),
        ("management_container/detection_time", 0, "detection_time"),
        ("more", json.loads("[" * 100 + "]" * 100), "nested deeper"),
    ],
)
def test_denm_that_would_end_the_clients_thread_is_unfit(path, value, cause):
    with pytest.raises(messages.Unfit, match=cause):
        messages.check(changed(path, value), "DENM")


def test_other_types_encodings_and_versions_are_unfit_unless_the_fleet_reads_them(settings):
    newer = denm().replace(b"1.1.3", b"2.3.0").replace(b"_container", b"")
    huge = denm().replace(b'"self"', b"1" * 5000)
    for payload in (
        recorded()[0]["body"].encode(),
        denm().decode().encode("utf-16"),
        b"",
        b"[]",
        huge,
        newer,
    ):
        with pytest.raises(messages.Unfit):
            messages.check(payload, "DENM")

    settings.VAE_ITS_VERSIONS = {"DENM": "1.1.3+2.3.0"}
    messages.check(newer, "DENM")
    with pytest.raises(messages.Unfit, match="management_container"):
        messages.check(newer.replace(b"2.3.0", b"1.1.3"), "DENM")


@given(
    st.floats(-70, 70),
    st.floats(-179, 179) | st.sampled_from([-180, 179.999]),
    st.integers(1, 8000),
    st.floats(0, 360),
    st.floats(0, 1) | st.just(1),
)
def test_vehicle_in_a_circle_hears_it_once_and_one_that_listens_wider_hears_it(lat, lon, radius, way, share):
    tiles = coverage.tiles(coverage.shape_of(f"geo:{lat:.6f},{lon:.6f};u={radius}"), 15)
    x, y, _ = shapes.WGS84.fwd(round(lon, 6), round(lat, 6), way, radius * share)

    at_antimeridian = abs(lon) > 179  # The blocks of the two sides may overlap.
    assert 1 <= times_heard(tiles, y, x) <= 1 + at_antimeridian
    assert times_heard(tiles, y, x, 13)
    assert {len(each) for each in tiles} == {25}


@pytest.mark.parametrize(("depth", "number"), [(22, 1), (15, 1), (14, 1), (13, 4), (10, 121)])
def test_tile_takes_as_few_publications_as_cover_it(depth, number):
    assert len(coverage.tiles(coverage.shape_of(f"qk:{tile(48.84, 2.24, depth)}"), 15)) == number


def test_long_road_takes_only_the_blocks_along_it():
    road = shapely.LineString([(2, 48), (4, 49)])

    tiles = coverage.tiles(road.buffer(0.0002), 15)

    places = [road.interpolate(step / 500, normalized=True) for step in range(501)]
    assert {times_heard(tiles, place.y, place.x) for place in places} == {1}
    assert len(tiles) < 120


@pytest.mark.parametrize("geo_id", ["qk:1", "geo:0,0;u=5000000", "geo:90,0;u=10", "geo:48,2;u=25000"])
def test_area_over_the_limit_is_unfit(geo_id):
    with pytest.raises(messages.Unfit, match="more than 256 publications"):
        coverage.tiles(coverage.shape_of(geo_id), 15)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("VAE_ITS_MQTT_URL", "http://broker"),
        ("VAE_ITS_ROOT", "fleet/#"),
        ("VAE_ITS_DEPTHS", "DENM=23"),
        ("VAE_ITS_VERSIONS", "DENM=new"),
        ("VAE_ITS_VERSIONS", "VAM=1.1.3"),
        ("VAE_ITS_PRIVATE_TOPIC", "{root}/outQueue/everyone"),
        ("VAE_ITS_PRIVATE_TOPIC", "{root}/outQueue/{uuid}/denm/+"),
        ("VAE_ITS_PRIVATE_TOPIC", "{root}/{kind}/{uuid}"),
        ("VAE_ITS_PRIVATE_TOPIC", "{root}/inQueue/v2x/{type}/{uuid}"),
    ],
)
def test_wrong_setting_is_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)

    with pytest.raises(SettingError, match=name):
        runpy.run_path(options.__file__)


def test_topic_is_forgotten_an_hour_after_it_was_cleared_or_expired(db):
    soon, now, old = ago(-600), timezone.now(), ago(3700)
    for topic, expires_at, cleared_at in (
        ("a", soon, None),
        ("b", soon, now),
        ("c", soon, old),
        ("d", old, None),
    ):
        RetainedTopic.objects.create(topic=topic, expires_at=expires_at, cleared_at=cleared_at)

    assert services.purge_topics() == 2
    assert sorted(map(str, RetainedTopic.objects.all())) == ["a", "b"]
