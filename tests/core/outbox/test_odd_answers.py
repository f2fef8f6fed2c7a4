"""Answers with more or fewer bytes than they should have, in each of our three HTTP clients."""

import asyncio
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from apps.core.outbox.egress import EgressPolicy
from apps.core.outbox.http import Failure, GuardedClient
from tests.core.outbox.peers import Caller, Relay
from tests.core.outbox.test_http1 import DONE, exchanges
from tests.core.outbox.test_http2 import fetch, replying

pytestmark = pytest.mark.any_mode

NO_CONTENT = b"HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}"
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n"
# Each with the status and body that we read.
WHOLE = [
    (NO_CONTENT + b"{}", 204, b""),
    (NO_CONTENT, 204, b""),
    (DONE + b"{}", 204, b""),
    (b"HTTP/1.1 204 No Content\nContent-Length: 2\n\n{}", 204, b""),
    (b"HTTP/1.1 204 No Content\r\n" + CHUNKED + b"2\r\n{}\r\n0\r\n\r\n", 204, b""),
    (b"HTTP/1.1 304 Not Modified\r\nContent-Length: 2\r\n\r\n{}", 304, b""),
    (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nContent-Length: 2\r\n\r\n" + OK + b"!", 200, b"{}"),
    (OK + b"\0", 200, b"{}"),
    (OK + b"<!-- 3 ms -->\r\n\r\n", 200, b"{}"),
    (OK + DONE, 200, b"{}"),
    (b"HTTP/1.1 400 No\r\nContent-Length: 0\r\n\r\nwhy", 400, b""),
    (b"HTTP/1.1 200 OK\r\n" + CHUNKED + b"2\r\n{}\r\n0\r\n\r\n0\r\n\r\n", 200, b"{}"),
    (b"HTTP/1.1 200 OK\r\n" + CHUNKED + b"not in chunks", 200, b""),
]
FIRST_OR_LATER = pytest.mark.parametrize("before", [[], [(DONE, False)]], ids=["aiohttp", "kept"])


@FIRST_OR_LATER
@pytest.mark.parametrize(("answer", "status", "body"), WHOLE)
def test_answer_stands_whatever_follows_it_and_the_next_gets_its_own(before, answer, status, body):
    script = [*before, (answer, False), (answer, False), (OK, False)]

    got, read = asyncio.run(exchanges(*script))

    assert got[len(before) :] == [(status, 0, body), (status, 0, body), (200, 0, b"{}")]
    assert len(read) == len(script)


@FIRST_OR_LATER
def test_answer_stands_wherever_it_is_cut(before):
    @settings(max_examples=60)
    @example(WHOLE[0], len(NO_CONTENT) - 3)
    @example(WHOLE[0], len(NO_CONTENT) - 1)
    @given(st.sampled_from(WHOLE), st.integers(1, 60))
    def check(case, cut):
        answer, status, body = case

        got, _ = asyncio.run(exchanges(*before, (answer, False), cut=cut))

        assert got[-1] == (status, 0, body)

    check()


def statuses_with_late(head, surplus, headers):
    """The peer's surplus comes as late as it can: when the connection brings the next request."""

    async def serve(reader, writer):
        owed = b""
        try:
            while not (request := await reader.readuntil(b"\r\n\r\n")).startswith(b"PRI"):
                await reader.readexactly(int(re.search(rb"Length: (\d+)", request)[1]))
                writer.write(owed + head)
                owed = surplus
        except (OSError, EOFError):
            pass
        finally:
            writer.close()

    async def run():
        client, got = GuardedClient(EgressPolicy.parse("loopback")), []
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            uri = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
            for _ in range(10):
                try:
                    got.append((await client.request("POST", uri, headers, b"{}", 20)).status)
                except Failure:
                    got.append(None)
            await client.close()
        return got

    return asyncio.run(run())


EACH_CLIENT = pytest.mark.parametrize("headers", [{"Authorization": "a"}, {}], ids=["aiohttp", "kept"])


@EACH_CLIENT
def test_announced_body_that_comes_late_spoils_no_answer(headers):
    assert statuses_with_late(NO_CONTENT, b"{}", headers) == [204] * 10


@EACH_CLIENT
def test_peer_whose_surplus_has_spoilt_an_answer_gets_new_connections(headers):
    assert statuses_with_late(OK, b"more", headers)[4:] == [200] * 6


def test_file_ends_at_its_content_length(closing, settings):
    relay = closing(Relay(lambda first, connection: connection.sendall(OK + b"\0")))

    assert fetch(relay.uri, settings) == b"{}"


@pytest.mark.parametrize(("index", "status"), [(0x88, 200), (0x89, 204), (0x8B, 304)])
@pytest.mark.parametrize("length", b"019")
def test_http2_status_stands_beside_a_wrong_length(closing, index, status, length):
    headers = bytes.fromhex("000005 01 04 00000001") + bytes([index, 0x0F, 0x0D, 1, length])
    data = bytes.fromhex("000002 00 01 00000001") + b"{}"

    answer = closing(Caller()).post(closing(Relay(replying(headers + data))).uri)

    assert (answer.status, answer.body) == (status, b"")


def test_http2_file_that_is_longer_than_its_content_length_fails(closing, settings):
    frames = bytes.fromhex("000005 01 04 00000001 88 0f0d0131  000002 00 01 00000001") + b"{}"

    with pytest.raises(Failure, match="broke off"):
        fetch(closing(Relay(replying(frames))).uri, settings)
