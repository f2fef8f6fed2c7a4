"""What is no message is not taken for one, and nothing makes the reader raise."""

import json
import subprocess
import sys
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.core.payloads import Awareness, Denm, Named, describe, read
from tests.support.asn1 import recorded
from tests.support.shared import ROOT

pytestmark = pytest.mark.any_mode

ODD_VALUES = [None, True, -1, 2**63, 1.5, "", "cam", [], [1], {}, {"value": {}}]


def assert_sound(payload):
    reading = read(payload)
    assert describe(payload).isprintable()
    if isinstance(reading, Awareness | Denm):
        assert (reading.lat, reading.lon) == (None, None) or (
            abs(reading.lat) <= 90 and abs(reading.lon) <= 180
        )
    if isinstance(reading, Awareness):
        assert 0 <= (reading.heading or 0) < 360
        assert 0 <= (reading.speed or 0) < 164
    if isinstance(reading, Denm):
        assert 0 <= reading.validity <= 86400
    return reading


def test_no_part_of_a_recorded_message_is_read(etsi_samples):
    """Left out: a bare type that we only name states no length, and we do not step through a signature."""
    messages = [
        sample["bytes"]
        for sample in etsi_samples
        if sample["wrapping"] == "GeoNetworking"
        or (sample["wrapping"] == "none" and sample["type"] in ("CAM", "DENM"))
    ] + [sample["body"].encode() for sample in recorded("its-client-wire.jsonl")]
    assert len(messages) == 13
    assert [
        message[:size] for message in messages for size in range(len(message)) if read(message[:size])
    ] == []


@given(st.text(st.characters(codec="utf-8", exclude_categories=["Cc"]) | st.sampled_from("\t\r\n")))
def test_text_is_no_message(text):
    assert read(text.encode()) is None


@pytest.mark.parametrize(
    "text",
    ['{"type": "cam"}', '{"source_uuid"', ' "source_uuid"', ' ["source_uuid"]', '{"source_uuid":' * 5000],
)
def test_other_json_is_no_message(text):
    assert read(text.encode()) is None


def test_random_bytes_are_next_to_never_a_message():
    """A bare message has no checksum, and of a type that we only name we check only two bytes."""
    random = Random(1)
    readings = [read(random.randbytes(random.randrange(400))) for _ in range(50_000)]
    assert sum(isinstance(reading, Awareness | Denm) for reading in readings) <= 1
    assert sum(map(bool, readings)) < 25


@pytest.mark.parametrize("header", [b"\x01\x01", b"\x02\x01", b"\x01\x02", b"\x02\x02", b"\x00\x14"])
def test_a_right_header_before_random_bytes_is_seldom_enough(header):
    random = Random(2)
    assert sum(bool(assert_sound(header + random.randbytes(300))) for _ in range(2000)) < 10


def test_damaged_messages_give_sound_readings_or_none(etsi_samples, fhwa_samples):
    random, outcomes = Random(3), set()
    for message in [sample["bytes"] for sample in etsi_samples] + [message for _, message in fhwa_samples]:
        for _ in range(600):
            damaged = bytearray(message)
            for _ in range(random.randint(1, 4)):
                at = random.randrange(min(len(damaged), random.choice([16, 100, 2000])))
                damaged[at : at + random.choice([0, 1, 1, 1, 2])] = random.randbytes(1)
            outcomes.add(type(assert_sound(bytes(damaged))))
    assert outcomes == {Awareness, Denm, Named, type(None)}


def test_any_json_value_in_any_field_gives_a_sound_reading_or_none():
    def variants(value):
        yield from ODD_VALUES
        if isinstance(value, dict):
            yield from (value | {name: other} for name in value for other in variants(value[name]))

    bodies = [json.loads(sample["body"]) for sample in recorded("its-client-wire.jsonl")]
    outcomes = {type(assert_sound(json.dumps(other).encode())) for body in bodies for other in variants(body)}
    assert outcomes == {Awareness, Denm, Named, type(None)}


def test_the_package_needs_no_django():
    code = "import sys, apps.core.payloads; sys.exit('django' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0
