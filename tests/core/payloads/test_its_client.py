"""The JSON of its-client. Version 1.1.3 is recorded; the later ones are built here after its schemas."""

import base64
import json

import pytest

from apps.core.payloads import Awareness, Denm, Named, cam, denm, read
from tests.support.asn1 import recorded

pytestmark = pytest.mark.any_mode

PLACE = {"latitude": 488_400_000, "longitude": -22_400_000}
EVENT = {
    "action_id": {"originating_station_id": 5, "sequence_number": 9},
    "detection_time": 725_172_045_253,
    "reference_time": 725_172_046_253,
    "event_position": PLACE,
}


def body(kind, version, message, **envelope):
    envelope |= {"message_type": kind, "source_uuid": "car-a", "timestamp": 1, "version": version}
    return json.dumps(envelope | {"message": {"station_id": 7} | message}, indent=1).encode()


def test_recorded_bodies_give_their_known_answers():
    samples = recorded("its-client-wire.jsonl")
    assert len(samples) == 8
    for sample in samples:
        reading, known, sent = read(sample["body"].encode()), sample["expect"], json.loads(sample["body"])
        if "/cpm/" in sample["topic"]:
            assert reading == Named("CPM", "2.1.1")
            continue
        assert (reading.station_id, reading.json_version) == (sent["message"]["station_id"], "1.1.3")
        assert (reading.lat, reading.lon) == (known["lat"], known["lon"])
        if "/cam/" in sample["topic"]:
            assert (reading.kind, reading.speed, reading.heading) == ("CAM", known.get("speed"), None)
        else:
            assert reading.detection_time == reading.reference_time == sent["timestamp"] / 1000
            assert reading.validity == known.get("validity", 600)
            assert reading.termination == ("cancellation" if "cancels" in known else None)
            assert reading.action_id.sequence == known.get("cancels", reading.action_id.sequence)


@pytest.mark.parametrize(
    ("version", "motion", "expected"),
    [
        ("2.0.0", {"speed": 2100, "heading": 905}, (21, 90.5)),
        (
            "2.4.0",
            {"basic_vehicle_container_high_frequency": {"speed": {"value": 0}, "heading": {"value": 905}}},
            (0, 90.5),
        ),
        ("2.4.0", {"rsu_container_high_frequency": {}}, (None, None)),
        ("1.1.3", {"speed": "fast", "heading": -1}, (None, None)),
    ],
)
def test_each_shape_of_cam_is_read(version, motion, expected):
    message = {"basic_container": {"reference_position": PLACE}, "high_frequency_container": motion}
    assert read(body("cam", version, message)) == Awareness("CAM", 7, 48.84, -2.24, *expected, version)


@pytest.mark.parametrize("latitude", [900_000_001, -900_000_001, 48.84, "488400000", True, None])
def test_a_latitude_that_is_none_places_nobody(latitude):
    message = {"basic_container": {"reference_position": PLACE | {"latitude": latitude}}}
    assert read(body("cam", "2.4.0", message)) == Awareness("CAM", 7, None, None, None, None, "2.4.0")


@pytest.mark.parametrize(
    ("version", "suffix", "distance"),
    [
        ("2.0.0", "_container", "relevance_distance"),
        ("2.1.0", "_container", "awareness_distance"),
        ("2.3.0", "", "awareness_distance"),
    ],
)
def test_each_shape_of_denm_is_read(version, suffix, distance):
    message = {
        f"management{suffix}": EVENT | {distance: 0, "validity_duration": 0, "termination": 1},
        f"situation{suffix}": {"event_type": {"cause": 94, "subcause": 2}},
    }
    assert read(body("denm", version, message)) == Denm(
        "DENM",
        7,
        (5, 9),
        1798087240.253,
        1798087241.253,
        "negation",
        48.84,
        -2.24,
        50,
        0,
        94,
        2,
        None,
        version,
    )


@pytest.mark.parametrize(
    "fault",
    [
        {"action_id": None},
        {"detection_time": "now"},
        {"termination": 2},
        {"awareness_distance": -1},
        {"validity_duration": 86401},
    ],
)
def test_a_denm_with_a_broken_key_field_is_not_read(fault):
    assert read(body("denm", "2.3.0", {"management": EVENT}))
    assert read(body("denm", "2.3.0", {"management": EVENT | fault})) is None


def test_uper_inside_the_envelope_is_read_if_it_is_of_the_stated_type():
    def wrapped(message):
        return body(
            "cam", "2.4.0", {"payload": base64.b64encode(message).decode()}, message_format="asn1/uper"
        )

    assert read(wrapped(cam(3, 1, 2, speed=4))) == Awareness("CAM", 3, 1, 2, 4, None, "2.4.0")
    assert read(wrapped(denm(3, 1, 1, 2))) is None


@pytest.mark.parametrize(
    ("kind", "version"), [("status", "1.2.0"), ("cpm", "3.0.0"), ("cpm", 2), ("cam", "1.1.3")]
)
def test_other_types_and_versions_and_empty_messages_are_not_read(kind, version):
    assert read(body(kind, version, {})) is None


@pytest.mark.parametrize(("value", "metres"), [(250, 2.5), (4094, float("inf")), (4095, None), ("9", None)])
def test_a_cams_confidence_is_its_accuracy(value, metres):
    name = "position_confidence_ellipse"
    beside = {"reference_position": PLACE, "confidence": {name: {"semi_major_confidence": value}}}
    within = {"reference_position": PLACE | {name: {"semi_major": value}}}
    for version, basic in (("1.1.3", beside), ("2.4.0", within)):
        assert read(body("cam", version, {"basic_container": basic})).accuracy == metres
