"""Answers and files with a Content-Encoding."""

import gzip
import hashlib
import io
import random
import tracemalloc
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.core.outbox.codings import Decoder
from apps.core.outbox.egress import EgressPolicy
from apps.core.outbox.http import MAX_RESPONSE, Failure
from apps.vae.file_distribution import origin
from tests.core.outbox.peers import Caller
from tests.support.http2_receiver import Http2Receiver

pytestmark = pytest.mark.any_mode

TILE = random.Random(1952).randbytes(100_000) + bytes(400_000)
PACKED = gzip.compress(TILE)
CODINGS = {
    "gzip": ("gzip", gzip.compress),
    "x-gzip": ("X-Gzip", gzip.compress),
    "deflate": ("deflate", zlib.compress),
    "bare deflate": ("deflate", lambda data: zlib.compress(data, wbits=-15)),
    "members": ("gzip", lambda data: b"".join(map(gzip.compress, (data[:9], b"", data[9:])))),
    "padded": ("gzip", lambda data: gzip.compress(data) + bytes(512)),
    "twice": ("deflate, identity, gzip", lambda data: gzip.compress(zlib.compress(data))),
    "left from the upload": ("aws-chunked,gzip", gzip.compress),
    "none": ("", bytes),
}


@pytest.fixture
def fetch(callback, settings):
    settings.VAE_EGRESS_ALLOW = EgressPolicy.parse("loopback")

    def fetch(coding, body, size=None, sink=None, receiver=callback):
        receiver.script((200, {"Content-Encoding": coding, "Content-Type": "application/gzip"}, body))
        sink = sink or io.BytesIO()
        try:
            fetched = origin.fetch(f"{receiver.root}/tile.gz", {}, size, sink, lambda: True)
        except Failure as failure:
            return str(failure), failure.permanent
        assert fetched[:2] == (sink.tell(), hashlib.sha256(sink.getvalue()).hexdigest())
        return sink.getvalue()

    return fetch


@pytest.mark.parametrize("case", CODINGS)
def test_file_is_decoded(fetch, case):
    name, encode = CODINGS[case]

    assert fetch(name, encode(TILE), len(TILE)) == TILE


def test_file_is_decoded_over_http2(fetch, closing):
    assert fetch("gzip", PACKED, receiver=closing(Http2Receiver())) == TILE


def test_gz_file_without_a_content_encoding_stays_as_it_is(fetch):
    assert fetch(None, PACKED, len(PACKED)) == PACKED


@given(st.sampled_from(list(CODINGS)), st.binary(max_size=60), st.sampled_from([1, 3000]), st.integers(1, 40))
def test_decoding_does_not_depend_on_how_the_bytes_arrive(case, text, times, step):
    name, encode = CODINGS[case]
    wire, decoder = encode(text * times), Decoder(name, 10**6)
    step *= len(wire) // 1000 + 1

    pieces = [piece for at in range(0, len(wire), step) for piece in decoder.feed(wire[at : at + step])]
    decoder.finish()

    assert b"".join(pieces) == text * times


@pytest.mark.parametrize(
    ("coding", "body", "reason"),
    [
        ("gzip", PACKED[:-1], "Its gzip data is cut short"),
        ("gzip", PACKED + PACKED[:1], "Its gzip data is cut short"),
        ("gzip", b"", "Its gzip data is cut short"),
        ("gzip", PACKED[:-8] + bytes(8), "Its gzip data is damaged"),
        ("gzip", PACKED + b"more", "Its gzip data is damaged"),
        ("gzip", b"plain text", "Its gzip data is damaged"),
        ("deflate", zlib.compress(b"a") * 2, "Its deflate data is damaged"),
        ("br", b"", "Its Content-Encoding is 'br', and we decode only gzip and deflate"),
        ("gzip, gzip, gzip", b"", "It is compressed more than twice"),
    ],
    ids=range(9),
)
def test_file_that_cannot_be_decoded_fails_with_the_cause(fetch, coding, body, reason):
    assert fetch(coding, body) == (reason, False)


def test_file_size_is_that_of_the_decoded_file(fetch):
    assert fetch("gzip", PACKED, len(PACKED))[0] == (
        f"The origin has more than {len(PACKED)} bytes once decoded, but fileSize is {len(PACKED)}"
    )
    assert (
        fetch("gzip", PACKED, 500_001)[0]
        == "The origin has 500000 bytes once decoded, but fileSize is 500001"
    )


def test_file_at_the_limit_may_be_larger_on_the_wire(fetch, settings):
    settings.VAE_MAX_FILE = 100_000

    assert fetch("gzip", gzip.compress(TILE[:100_000])) == TILE[:100_000]


@pytest.mark.parametrize("coding", ["gzip", "gzip, gzip"])
@pytest.mark.parametrize("member", [bytes(10_000_000), b""], ids=["zeros", "nothing"])
def test_bomb_is_refused_at_the_limit_in_little_memory(fetch, settings, coding, member):
    settings.VAE_MAX_FILE, sink = 200_000, io.BytesIO()
    bomb = gzip.compress(member) * (10 if member else 20_000)
    bomb = bomb if coding == "gzip" else gzip.compress(bomb)
    tracemalloc.start()

    result = fetch(coding, bomb, sink=sink)

    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result == ("It is larger than the limit of 200000 bytes", True)
    assert (sink.tell() <= 200_000, peak < 5_000_000) == (True, True)


def test_json_answer_is_decoded_within_the_limit_and_its_status_stands(callback, closing):
    bodies = gzip.compress(b'{"cause": "BUSY"}'), gzip.compress(bytes(10_000_000)), b"damaged", b""
    callback.script(*[(200, {"Content-Encoding": "gzip"}, body) for body in bodies])
    caller = closing(Caller())

    assert caller.post(callback.uri).document == {"cause": "BUSY"}
    assert caller.post(callback.uri).body == bytes(MAX_RESPONSE)
    assert [caller.post(callback.uri)[::2] for _ in range(2)] == [(200, b"damaged"), (200, b"")]
