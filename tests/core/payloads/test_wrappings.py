"""Messages as units hand them over: in WSMP, and in the older envelopes of TS 103 097."""

from functools import partial
from random import Random

import pytest

from apps.core.payloads import cam, denm, read
from tests.core.payloads.packets import packet, short_messages, signed, signed_before_asn1
from tests.core.payloads.test_noise import assert_sound
from tests.support.asn1 import recorded

pytestmark = pytest.mark.any_mode


def assert_read_only_as_a_whole(wrapped, message):
    assert read(message)
    assert read(wrapped) == read(wrapped + bytes(4)) == read(message)
    assert [size for size in range(len(wrapped)) if read(wrapped[:size])] == []


def test_wrapped_samples_read_like_their_plain_forms():
    samples = recorded("wrapped-messages.jsonl")
    assert len(samples) >= 2
    for sample in samples:
        wrapped = bytes.fromhex(sample["hex"])
        assert (read(wrapped).kind, *read(wrapped)[2:4]) == (sample["type"], *sample["expect"].values())
        assert_read_only_as_a_whole(wrapped, bytes.fromhex(sample["plain"]))


def test_recorded_frames_are_read_behind_every_wsmp_header(fhwa_samples):
    for _, message in fhwa_samples:
        unsecured = b"\x03\x80\x82" + len(message).to_bytes(2) + message
        for content in (message, unsecured, signed(message)):
            for wrapped in short_messages(content):
                assert_read_only_as_a_whole(wrapped, message)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("header", [0, 13, 300])
def test_older_envelopes_are_opened_unless_encrypted(version, header):
    for message, *way in ((cam(7, 48.84, 2.24), 2001), (denm(7, 1, 48.84, 2.24), 2002, 0x40)):
        unsecured, with_signature, *others = (
            packet(
                message, *way, secure=partial(signed_before_asn1, version=version, header=header, kind=kind)
            )
            for kind in range(5)
        )
        assert_read_only_as_a_whole(unsecured, packet(message, *way))
        assert_read_only_as_a_whole(with_signature, packet(message, *way))
        assert [read(each) for each in others] == [None] * 3


def test_damaged_wrappings_give_sound_readings_or_none(fhwa_samples):
    random, kinds = Random(5), set()
    older = [packet(cam(7, 1, 2), 2001, secure=partial(signed_before_asn1, version=n)) for n in (1, 2)]
    for message in short_messages(dict(fhwa_samples)["BSM"]) + older:
        for _ in range(500):
            damaged = bytearray(message)
            damaged[random.randrange(24)] = random.randrange(256)
            kinds.add(getattr(assert_sound(bytes(damaged)), "kind", None))
    assert kinds >= {"BSM", "CAM", None}


def test_json_that_ends_in_a_nul_is_read():
    body = recorded("its-client-wire.jsonl")[0]["body"].encode()
    assert read(body)
    assert read(body + b"\0") == read(body)
