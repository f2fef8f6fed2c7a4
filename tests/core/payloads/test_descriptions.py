import pytest

from apps.core.payloads import cam, denm, describe
from tests.core.payloads.packets import packet

pytestmark = pytest.mark.any_mode

CASES = {
    "DENM, roadworks, 500 m, 10 min": denm(1, 1, 0, 0, cause=3, distance=500),
    "DENM, cause 77, 5 km, 1 h 30 s": denm(1, 1, 0, 0, cause=77, distance=5000, validity=3630),
    "DENM, over 10 km, 0 s": denm(1, 1, 0, 0, distance=20_000, validity=0),
    "DENM, accident, 700 m, 10 min": packet(denm(1, 1, 0, 0, cause=2), 2002, 0x42),
    "DENM, cancelled": denm(1, 1, 0, 0, cancel=True),
    "CAM, 21 m/s": cam(1, 0, 0, speed=20.8),
    "CAM, 0 m/s": cam(1, 0, 0, speed=0),
    "CAM": cam(1, 0, 0),
    "CAM, no position": b'{"type":"cam","version":"1.1.3","source_uuid":"a",'
    b'"message":{"station_id":1,"basic_container":{}}}',
    "Glätte <b> ahead": " Glätte <b>\r\nahead\n".encode(),
    "é" * 60: "é".encode() * 60,
    "x" * 59 + "…": b"x" * 61,
    "0 bytes": b"",
    "1 byte": b"\xff",
    "4 bytes": b"\x1b[2J",
    "5 bytes": "a\N{RIGHT-TO-LEFT OVERRIDE}b".encode(),
    "2,000 bytes": bytes(2000),
}


@pytest.mark.parametrize("words", CASES)
def test_a_payload_is_described(words):
    assert describe(CASES[words]) == words


def test_recorded_frames_are_described(fhwa_samples):
    assert [describe(message) for _, message in fhwa_samples[1:5]] == ["BSM, 7 m/s", "SPaT", "SPaT", "MAP"]
