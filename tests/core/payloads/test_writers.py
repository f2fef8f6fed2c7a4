import math
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.core.payloads import cam, denm, read
from tests.core.payloads.test_messages import START_OF_2017, decoded_cam, decoded_denm
from tests.support import asn1

pytestmark = pytest.mark.any_mode

stations, lats, lons = st.integers(0, 2**32 - 1), st.floats(-90, 90), st.floats(-179.9999999, 180)


def assert_canonical(asn1_type, message):
    assert asn1_type.to_uper(asn1.decode(asn1_type, message)) == message


@given(stations, lats, lons, st.none() | st.floats(0, 163), st.none() | st.floats(0, 359.9))
def test_a_full_decoder_reads_our_cam(station, lat, lon, speed, heading):
    message = cam(station, lat, lon, speed=speed, heading=heading)
    decoded = decoded_cam(message)

    assert_canonical(asn1.cam_type(), message)
    assert decoded[1:4] == pytest.approx((station, lat, lon), abs=1e-7)
    assert decoded[4:6] == (pytest.approx(speed, abs=0.0051), pytest.approx(heading, abs=0.051))
    assert read(message) == decoded


@given(stations, st.integers(0, 65535), lats, lons, st.integers(0, 86400), st.integers(0, 255))
def test_a_full_decoder_reads_our_denm(station, sequence, lat, lon, validity, cause):
    times = {"detection_time": START_OF_2017, "reference_time": START_OF_2017 + 1.5}
    message = denm(
        station, sequence, lat, lon, cause=cause, sub_cause=2, distance=500, validity=validity, **times
    )
    place = pytest.approx(lat, abs=1e-7), pytest.approx(lon, abs=1e-7)

    assert_canonical(asn1.denm_type(), message)
    assert read(message) == decoded_denm(message)
    assert read(message)[1:12] == (
        station,
        (station, sequence),
        *times.values(),
        None,
        *place,
        500,
        validity,
        cause,
        2,
    )


def test_what_a_cam_is_not_given_is_unavailable():
    value = asn1.decode(asn1.cam_type(), cam(1, 0, -180, generation_time=1798087240.253))["cam"]
    vehicle = value["camParameters"]["highFrequencyContainer"][1]

    assert value["generationDeltaTime"] == 17861  # As its-client made it for that moment.
    assert value["camParameters"]["basicContainer"]["referencePosition"]["longitude"] == 1_800_000_000
    assert (vehicle["vehicleLength"]["vehicleLengthValue"], vehicle["vehicleWidth"]) == (1023, 62)
    assert vehicle["longitudinalAcceleration"]["longitudinalAccelerationValue"] == 161
    assert (vehicle["curvature"]["curvatureValue"], vehicle["yawRate"]["yawRateValue"]) == (1023, 32767)


def test_an_update_and_a_cancellation_name_the_same_event():
    before = time.time()
    first = read(denm(7, 1, 48.84, 2.24, cause=94))
    update = read(denm(7, 1, 48.85, 2.24, cause=94, reference_time=first.reference_time + 1))
    message = denm(7, 1, 48.85, 2.24, cancel=True, reference_time=first.reference_time + 2)

    assert before - 0.001 <= first.reference_time <= time.time() + 0.001
    assert first.action_id == update.action_id == read(message).action_id
    assert [each.termination for each in (first, update, decoded_denm(message))] == [
        None,
        None,
        "cancellation",
    ]
    assert asn1.decode(asn1.denm_type(), message)["denm"].keys() == {"management"}
    assert_canonical(asn1.denm_type(), message)


@pytest.mark.parametrize(
    ("given_as", "read_as"), [(None, None), (0, 50), (200, 200), (201, 500), (10_001, math.inf)]
)
def test_a_distance_is_rounded_up_to_its_class(given_as, read_as):
    assert decoded_denm(denm(1, 1, 0, 0, distance=given_as)).distance == read_as


@pytest.mark.parametrize(
    ("write", "name", "value"),
    [
        (cam, "lat", 90.1),
        (cam, "lon", math.nan),
        (cam, "speed", -1),
        (cam, "heading", 361),
        (cam, "station_id", 2**32),
        (denm, "sequence", 65536),
        (denm, "validity", 86401),
        (denm, "cause", 256),
        (denm, "detection_time", 0),
    ],
)
def test_what_does_not_fit_is_refused_by_name(write, name, value):
    fields = {"station_id": 1, "lat": 0, "lon": 0} | ({"sequence": 1} if write is denm else {})
    with pytest.raises(ValueError, match=f"{name} must be from"):
        write(**fields | {name: value})
