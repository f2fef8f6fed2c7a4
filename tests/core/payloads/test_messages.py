"""Binary messages: recorded ones with known answers, and generated ones beside a full decoder."""

import math
from datetime import UTC, datetime
from random import Random

import pytest

from apps.core.payloads import ActionId, Area, Awareness, Denm, Named, cam, denm, read
from tests.core.payloads.packets import packet, signed
from tests.support import asn1

pytestmark = pytest.mark.any_mode

METRES = {
    "lessThan50m": 50,
    "lessThan100m": 100,
    "lessThan200m": 200,
    "lessThan500m": 500,
    "lessThan1000m": 1000,
    "lessThan5km": 5000,
    "lessThan10km": 10_000,
    "over10km": math.inf,
    None: None,
}
ENDS = {"isCancellation": "cancellation", "isNegation": "negation", None: None}
START_OF_2004, START_OF_2017 = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (2004, 2017))


def place(north, east):
    return (None, None) if north == 900_000_001 or east == 1_800_000_001 else (north / 1e7, east / 1e7)


def awareness(kind, value, basic, motion):
    speed = motion["speed"]["speedValue"] if "speed" in motion else 16383
    heading = motion["heading"]["headingValue"] if "heading" in motion else 3601
    axis = basic["referencePosition"]["positionConfidenceEllipse"]["semiMajorConfidence"]
    return Awareness(
        kind,
        value["header"]["stationID"],
        *place(basic["referencePosition"]["latitude"], basic["referencePosition"]["longitude"]),
        None if speed == 16383 else speed / 100,
        {3601: None, 3600: 0}.get(heading, heading / 10),
        accuracy={4095: None, 4094: math.inf}.get(axis, axis / 100),
    )


def decoded_cam(message):
    value = asn1.decode(asn1.cam_type(message[0]), message)
    parameters = value["cam"]["camParameters"]
    return awareness("CAM", value, parameters["basicContainer"], parameters["highFrequencyContainer"][1])


def decoded_denm(message):
    """For times after the last leap second."""
    value = asn1.decode(asn1.denm_type(message[0]), message)
    management, event = value["denm"]["management"], value["denm"].get("situation", {}).get("eventType", {})
    return Denm(
        "DENM",
        value["header"]["stationID"],
        ActionId(management["actionID"]["originatingStationID"], management["actionID"]["sequenceNumber"]),
        pytest.approx(START_OF_2004 + management["detectionTime"] / 1000 - 5, abs=1e-4),
        pytest.approx(START_OF_2004 + management["referenceTime"] / 1000 - 5, abs=1e-4),
        ENDS[management.get("termination")],
        *place(management["eventPosition"]["latitude"], management["eventPosition"]["longitude"]),
        METRES[management.get("relevanceDistance")],
        management.get("validityDuration", 600),
        event.get("causeCode"),
        event.get("subCauseCode"),
    )


def decoded_bsm(message):
    core = asn1.decode_bsm(message)
    return Awareness(
        "BSM",
        core["station"],
        *place(core["north"], core["east"]),
        None if core["speed"] == 8191 else pytest.approx(core["speed"] * 0.02),
        None if core["heading"] == 28800 else pytest.approx(core["heading"] * 0.0125),
        accuracy={255: None, 254: math.inf}.get(axis := core["accuracy"] >> 24, pytest.approx(axis * 0.05)),
    )


def generated(asn1_type, version, message_id, count):
    random = Random(version)
    for _ in range(count):
        value = asn1.generate(asn1_type, random)
        value["header"] |= {"protocolVersion": version, "messageID": message_id}
        yield value


def assert_only_the_whole_is_read(message):
    assert [size for size in range(len(message)) if size % 7 == 0 and read(message[:size])] == []
    assert read(message[:-1]) is None
    assert read(message + b"\x01") is None


def test_recorded_etsi_messages_give_their_known_answers(etsi_samples):
    assert len(etsi_samples) == 14
    for sample in etsi_samples:
        reading, known = read(sample["bytes"]), sample["expect"]
        if sample["type"] == "CAM":
            motion = known["speedValue"] / 100, known["headingValue"] / 10
            assert reading[:7] == ("CAM", known["stationId"], known["lat"], known["lon"], *motion, None)
        elif sample["type"] == "DENM":
            assert reading == decoded_denm(sample["bytes"])
            assert (reading.station_id, reading.lat, reading.lon) == (
                known["stationId"],
                known["lat"],
                known["lon"],
            )
            assert reading.action_id == tuple(known["actionID"].values())
            assert reading.detection_time == datetime(2022, 7, 26, 9, 40, 18, 200_000, UTC).timestamp()
            assert (reading.distance, reading.validity, reading.cause, reading.sub_cause) == (1000, 20, 3, 0)
        else:
            assert reading == Named(sample["type"])


def test_recorded_bsms_give_their_known_answers():
    samples = asn1.recorded("ode-bsm.jsonl")
    assert len(samples) == 222
    for sample in samples:
        message = bytes.fromhex(sample["uper_hex"])
        assert read(message)[:4] == ("BSM", int(sample["vehicle"], 16), sample["lat"], sample["lon"])
        assert read(message) == decoded_bsm(message)


def test_recorded_j2735_frames_are_read_signed_or_not(fhwa_samples):
    assert len(fhwa_samples) == 8
    for kind, message in fhwa_samples:
        assert read(message) == (decoded_bsm(message) if kind == "BSM" else Named(kind))
        assert read(signed(message)) == read(message + bytes(9)) == read(message)
        assert_only_the_whole_is_read(message)


@pytest.mark.parametrize(
    ("frame_id", "kind"), [(29, "SRM"), (31, "TIM"), (32, "PSM"), (41, "SDSM"), (99, None)]
)
def test_other_frames_give_their_name(frame_id, kind):
    frame, _ = asn1.bsm_types()
    assert read(frame.to_uper({"id": frame_id, "message": b"\x55" * 200})) == (kind and Named(kind))


@pytest.mark.parametrize("version", [1, 2])
def test_generated_cams_read_as_a_full_decoder_reads_them(version):
    for value in generated(asn1.cam_type(version), version, 2, 300):
        message = asn1.cam_type(version).to_uper(value)
        assert read(message) == decoded_cam(message), message.hex()
        assert_only_the_whole_is_read(message)


@pytest.mark.parametrize("version", [1, 2])
def test_generated_denms_read_as_a_full_decoder_reads_them(version):
    for value in generated(asn1.denm_type(version), version, 1, 150):
        for name in ("detectionTime", "referenceTime"):
            value["denm"]["management"][name] |= 1 << 39  # In 2021 or later.
        message = asn1.denm_type(version).to_uper(value)
        assert read(message) == decoded_denm(message), message.hex()
        assert_only_the_whole_is_read(message)


def test_generated_vams_read_as_they_were_written():
    """Version 3 made the high-frequency container mandatory, so we cut its flag out of the earlier form."""
    vam, random = asn1.vam_type(), Random(3)
    fields = vam._cont["vam"]._cont["vamParameters"]._cont
    for number in range(150):
        basic = asn1.generate(fields["basicContainer"], random)
        motion = asn1.generate(fields["vruHighFrequencyContainer"], random)
        if number % 2:
            motion = {name: motion[name] for name in ("heading", "speed", "longitudinalAcceleration")}
        parameters = {"basicContainer": basic, "vruHighFrequencyContainer": motion}
        header = {"protocolVersion": 1, "messageID": 14, "stationID": number}
        value = {"header": header, "vam": {"generationDeltaTime": 7, "vamParameters": parameters}}
        earlier = "".join(f"{byte:08b}" for byte in b"\x03\x10" + vam.to_uper(value)[2:])
        message = int(earlier[:65] + earlier[66:] + "0", 2).to_bytes(len(earlier) // 8)

        assert read(message) == read(packet(message, 2018)) == awareness("VAM", value, basic, motion)
        assert read(message[:33]) is None


def test_release_2_messages_are_read():
    """pycrate has no release 2. asn1tools made these from random values, with the definitions named here."""
    with_extension_containers = bytes.fromhex(  # TS 103 900 V2.3.1.
        "0202d6bf0959f0778becf7083e888240c606425da00000000264e11fdbdc7e0007ed06b7a04000017fa3d10808283c08040800"
    )
    with_a_longer_situation = bytes.fromhex(  # TS 103 831 V2.3.1.
        "0201a80bdc16a4385813ff7fffa061ea2f3c33d01bbf562182d10852ebc35b7e"
        "edfff000d263f22c909f2300e04cc86033069713127803e01eaafffff55c2440"
    )
    vam = bytes.fromhex(  # TS 103 300-3 V2.3.1.
        "0310bb91fa6e00007000ccf57f839de47aefb406ef08cf040b8b2bf07ec70b"
        "b0baa7ffe839a9a40003fffdfe029fa980f7fff9fe0c7e0afe8dfb00bfc9b3"
    )
    event = read(with_a_longer_situation)

    assert read(with_extension_containers) == Awareness(
        "CAM", 3602843993, 84.0128756, -65.796808, 142.64, None, accuracy=8.01
    )
    assert (event.action_id, event.lat, event.lon) == ((1890592766, 65535), -49.4393467, -101.5913545)
    assert (event.cause, event.sub_cause) == (124, 140)
    assert read(vam)[:7] == ("VAM", 3146906222, -47.0169872, 14.1737309, 127.38, 201.6, None)


def test_generated_bsms_read_as_a_full_decoder_reads_them():
    (frame, core), random = asn1.bsm_types(), Random(4)
    for _ in range(200):
        content = core.to_uper(asn1.generate(core, random)) + random.randbytes(
            random.choice([0, 90, 91, 300])
        )
        message = frame.to_uper({"id": 20, "message": content})
        assert read(message) == decoded_bsm(message)
    assert read(frame.to_uper({"id": 20, "message": content[:36]})) is None


@pytest.mark.parametrize(("offset", "width"), [(76, 31), (107, 32)])
def test_a_position_out_of_range_places_nobody(offset, width):
    message = cam(7, 48.84, 2.24, speed=3)
    damaged = int.from_bytes(message) | (1 << width) - 1 << len(message) * 8 - offset - width
    assert read(damaged.to_bytes(len(message))) == Awareness("CAM", 7, None, None, 3, None)


@pytest.mark.parametrize(
    ("timestamp", "moment"),
    [
        (0, "2004-01-01T00:00:00Z"),
        (94_694_401_000, "2007-01-01T00:00:00Z"),  # The example in TS 102 894-2.
        (int(START_OF_2017 - START_OF_2004) * 1000 + 3999, "2016-12-31T23:59:59.999Z"),
        (int(START_OF_2017 - START_OF_2004) * 1000 + 4500, "2016-12-31T23:59:59.500Z"),  # In the leap second.
        (int(START_OF_2017 - START_OF_2004) * 1000 + 5000, "2017-01-01T00:00:00Z"),
    ],
)
def test_times_allow_for_the_leap_seconds_until_then(timestamp, moment):
    value = asn1.decode(asn1.denm_type(), denm(1, 1, 0, 0))
    value["denm"]["management"]["detectionTime"] = timestamp
    assert read(asn1.denm_type().to_uper(value)).detection_time == datetime.fromisoformat(moment).timestamp()


@pytest.mark.parametrize("secure", [None, signed, lambda content: signed(content, "sha384")])
@pytest.mark.parametrize("header_type", [0x20, 0x30, 0x31, 0x32, 0x40, 0x41, 0x42, 0x50, 0x51])
def test_a_denm_is_read_behind_every_header_with_its_area(header_type, secure):
    message = denm(7, 1, 48.84, 2.24, cause=3)
    areas = [
        Area("circle", 48.84, -2.24, 700, 700, 0),
        Area("rectangle", 48.84, -2.24, 700, 300, 45),
        Area("ellipse", 48.84, -2.24, 700, 300, 45),
    ]
    area = areas[header_type % 16] if header_type // 16 in (3, 4) else None
    wrapped = packet(message, 2002, header_type, secure=secure)

    assert read(wrapped) == read(wrapped + bytes(4)) == decoded_denm(message)._replace(area=area)
    assert [size for size in range(len(wrapped)) if read(wrapped[:size])] == []


@pytest.mark.parametrize(
    "area", [(900_000_001, 0, 5, 5, 0), (0, 0, 0, 5, 0), (0, 0, 5, 0, 0), (0, 0, 5, 5, 361)]
)
def test_an_impossible_area_is_left_out(area):
    message = denm(7, 1, 48.84, 2.24)
    assert read(packet(message, 2002, 0x41, area=area)) == decoded_denm(message)


@pytest.mark.parametrize(("given", "written"), [(0, 0.01), (2.5, 2.5), (40.93, 40.93), (41, math.inf)])
def test_a_written_cam_has_its_accuracy(given, written):
    message = cam(7, 48.84, 2.24, accuracy=given)
    assert read(message).accuracy == decoded_cam(message).accuracy == written


def test_a_packet_is_read_only_on_the_port_of_its_message():
    message = cam(7, 48.84, 2.24)
    assert read(packet(message, 2001)) == read(packet(message, 2001, transport=1)) == decoded_cam(message)
    assert [read(packet(message, port)) for port in (0, 2002, 80)] == [None] * 3
    assert read(packet(message, 2001, transport=3)) is None  # IPv6.


def test_an_encrypted_packet_is_not_read():
    wrapped = packet(cam(7, 48.84, 2.24), 2001, secure=signed)
    assert read(wrapped[:5] + b"\x82" + wrapped[6:]) is None
