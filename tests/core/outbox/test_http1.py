"""Requests on kept connections. aiohttp, which makes the first request to a peer, is the reference."""

import asyncio
import gzip
import re
import ssl

import pytest
import trustme
from hypothesis import given, settings
from hypothesis import strategies as st

from apps.core.outbox import http1
from apps.core.outbox.egress import EgressPolicy
from apps.core.outbox.http import MAX_RESPONSE, Failure, GuardedClient
from tests.support.receiver import HANG

pytestmark = pytest.mark.any_mode

DONE = b"HTTP/1.1 204 No Content\r\n\r\n"
PACKED = gzip.compress(b"packed")
HEADERS = {"Content-Type": "application/json", "Link": '<http://a/é>; rel="related"'}
# Each with whether the peer then closes.
ANSWERS = [
    (DONE, False),
    (DONE, True),
    (b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nRetry-After:  7 \r\n\r\n{}", False),
    (b"HTTP/1.1 200 OK\nContent-Length: 2\n\n{}", False),
    (b"HTTP/1.1 503 \r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n2 \r\nbc\r\n0\r\nX: y\r\n\r\n", False),
    (b"HTTP/1.1 100 Continue\r\nRetry-After: 1\r\n\r\nHTTP/1.1 400 No\r\nContent-Length: 1\r\n\r\n!", False),
    (b"HTTP/1.0 200 OK\r\n\r\nuntil the end", True),
    (b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", True),
    (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ncut", True),
    (
        b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n" % len(PACKED) + PACKED,
        False,
    ),
    (b"HTTP/1.1 200 OK\r\nContent-Length: 900000\r\n\r\n" + bytes(900_000), False),
    (b"HTTP/1.1 307 Moved\r\nLocation: /next\r\nContent-Length: 0\r\n\r\n", False),
    (b"SSH-2.0-OpenSSH\r\n\r\n", True),
    (b"", True),
]


async def exchanges(*answers, cut=0, login=""):
    """One client's requests in turn: what it got, and what the peer read. The peer then answers 204."""
    script, read = list(answers), []

    async def serve(reader, writer):
        try:
            while not (head := await reader.readuntil(b"\r\n\r\n")).startswith(b"PRI"):
                body = await reader.readexactly(int(re.search(rb"Length: (\d+)", head)[1]))
                read.append((sorted(re.sub(rb":\d+\r", b"\r", head).split(b"\r\n")), body))
                answer, closes = script.pop(0) if script else (DONE, False)
                for piece in (answer[:cut], answer[cut:]):
                    writer.write(piece)
                    await asyncio.sleep(0.001)
                if closes:
                    break
        except (OSError, EOFError):
            pass
        finally:
            writer.close()

    client, got = GuardedClient(EgressPolicy.parse("loopback")), []
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        uri = f"http://{login}127.0.0.1:{server.sockets[0].getsockname()[1]}/a%20b?c=%C3%A9"
        for _ in answers:
            try:
                answer = await client.request("POST", uri, HEADERS, b"{}", 10)
                got.append((answer.status, answer.retry_after, answer.body))
            except Failure as failure:
                got.append((str(failure), failure.permanent))
        await client.close()
    return got, read


@pytest.fixture
def kept(monkeypatch):
    """The messages that left on kept connections."""
    sent = []

    def ask(self, url, message, real=http1.Connection.ask):
        sent.append(message)
        return real(self, url, message)

    monkeypatch.setattr(http1.Connection, "ask", ask)
    return sent


def test_request_and_answer_are_as_with_aiohttp(kept):
    @settings(max_examples=80)
    @given(st.sampled_from(ANSWERS), st.integers(0, 70), st.sampled_from(["", "me:p%40ss@"]))
    def check(answer, cut, login):
        kept.clear()
        [expected], asked = asyncio.run(exchanges(answer, cut=cut, login=login))
        assert not kept or b"/next" in kept[0]

        (_, got), (_, *read) = asyncio.run(exchanges((DONE, False), answer, cut=cut, login=login))

        assert kept
        assert (got, read) == (expected, asked)

    check()


def test_answer_that_nobody_asked_for_is_not_taken_for_the_next():
    surplus = DONE + b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
    refusal = b"HTTP/1.1 400 No\r\nContent-Length: 0\r\n\r\n"

    got, _ = asyncio.run(exchanges((DONE, False), (surplus, False), (refusal, False)))

    assert [status for status, *_ in got] == [204, 204, 400]


def test_tls_connection_is_kept_and_one_that_hung_is_not(new_receiver, settings, tmp_path, kept):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    settings.VAE_EGRESS_CA_FILE = tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(settings.VAE_EGRESS_CA_FILE)
    receiver = new_receiver(tls=context)
    receiver.script(204, 204, (200, {}, bytes(MAX_RESPONSE)), HANG, 204, HANG)

    async def run():
        client = GuardedClient(EgressPolicy.parse("loopback"))
        for _ in range(3):
            await client.request("POST", receiver.uri, {}, b"{}", 10)
        with pytest.raises(Failure, match="No answer within"):
            await client.request("POST", receiver.uri, {}, b"{}", 0.3)
        await client.request("POST", receiver.uri, {}, b"{}", 10)
        with pytest.raises(Failure, match="No answer within"):
            await client.request("POST", receiver.uri, {}, b"{}", 0.3)
        trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
        await client.request("POST", receiver.uri, {}, b"{}", 10)
        await client.close()

    asyncio.run(run())

    peers = [request.peer for request in receiver.requests]
    assert len(kept) == 5
    assert peers[1] == peers[2] == peers[3] != peers[4]
    assert peers[6] == peers[0]  # No new connection is made to a certificate that we do not trust.


def test_header_cannot_be_split(callback):
    async def run():
        client = GuardedClient(EgressPolicy.parse("loopback"))
        await client.request("POST", callback.uri, {}, b"{}", 10)
        with pytest.raises(Failure, match="cannot be requested"):
            await client.request("POST", callback.uri, {"Link": "a\r\nX-More: b"}, b"{}", 10)
        await client.close()

    asyncio.run(run())

    assert len(callback.requests) == 1
