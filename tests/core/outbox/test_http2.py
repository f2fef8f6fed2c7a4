"""Peers that speak only HTTP/2: Node's server, Granian (hyper) and nghttpd."""

import asyncio
import io
import os
import random
import shutil
import socket
import struct
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from apps.core.outbox import http2_peers
from apps.core.outbox.egress import EgressPolicy
from apps.core.outbox.http import MAX_RESPONSE, Failure
from apps.vae.file_distribution import origin
from tests.core.outbox.peers import Authority, Caller, Relay
from tests.support.http2_receiver import Http2Receiver
from tests.support.receiver import HANG, RESET
from tests.support.server import free_port
from tests.support.shared import need
from tests.support.waiting import eventually

pytestmark = pytest.mark.any_mode

PREFACE = b"PRI * HTTP/2.0"
SETTINGS = bytes.fromhex("000000 04 00 00000000")
LARGE = random.Random(9113).randbytes(5_000_000)
CLOSED = ("Connection closed before an answer came", False)


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture
def caller(closing, authority, settings):
    settings.VAE_EGRESS_CA_FILE = authority.file
    return closing(Caller())


@pytest.fixture
def new_peer(closing):
    return lambda **options: closing(Http2Receiver(**options))


@pytest.fixture
def peer(new_peer):
    return new_peer()


@pytest.fixture
def run():
    """Starts a server, and waits for its port."""
    processes = []

    def listens(port):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def run(port, *command):
        options = {"cwd": Path(__file__).parent, "stdout": subprocess.DEVNULL}
        processes.append(subprocess.Popen(list(map(str, command)), **options))
        eventually(lambda: listens(port))

    yield run
    for process in processes:
        process.terminate()
        process.wait()


def fetch(uri, settings):
    settings.VAE_EGRESS_ALLOW = EgressPolicy.parse("loopback")
    origin.fetch(uri, {}, None, sink := io.BytesIO(), lambda: True)
    return sink.getvalue()


def answering(reply):
    def refuse(connection):
        connection.sendall(reply)
        connection.recv(1)

    return refuse


def replying(frames, received=None):
    """A peer that answers the first request with these frames. `received` gains what it gets afterwards."""
    received = bytearray() if received is None else received

    def choose(first, connection):
        if first.startswith(PREFACE):
            connection.sendall(SETTINGS)
            while (data := connection.recv(65536)) and len(data) <= len(SETTINGS):
                pass  # The acknowledgement of its SETTINGS.
            connection.sendall(frames)
            while data := connection.recv(65536):
                received.extend(data)

    return choose


def resetting(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


@pytest.mark.parametrize("loop", [{}, {"loop": asyncio.new_event_loop}], ids=["uvloop", "asyncio"])
@pytest.mark.parametrize("tls", [False, True], ids=["prior knowledge", "ALPN"])
def test_first_request_arrives_whole_and_once(new_peer, closing, authority, settings, tls, loop):
    settings.VAE_EGRESS_CA_FILE = authority.file
    peer = new_peer(tls=tls and authority.for_node())
    peer.script((201, {"Location": "/made", "Retry-After": "7"}, b"done"))
    uri = peer.uri.replace("//", "//ann:p%40ss@") + "?signed=a%2Fb"

    answer = closing(Caller(**loop)).post(uri, b"body", headers={"Webhook-Id": "7"})

    assert (answer.status, answer.headers["Location"], answer.body) == (201, "/made", b"done")
    [request] = peer.requests
    assert (request.method, request.path, request.raw) == ("POST", "/notify?signed=a%2Fb", b"body")
    assert [request.headers[name] for name in ("Host", "webhook-id", "Authorization", "User-Agent")] == [
        f"127.0.0.1:{peer.port}",
        "7",
        "Basic YW5uOnBAc3M=",
        "vae-server",
    ]


@pytest.mark.parametrize(
    ("http", "tls", "version"), [("2", False, "2"), ("2", True, "2"), ("auto", True, "1.1")]
)
def test_granian_gets_http2_only_if_it_takes_nothing_else(run, caller, authority, http, tls, version):
    port, pem = free_port(), authority.pem()
    flags = ["--ssl-certificate", pem, "--ssl-keyfile", pem] if tls else []
    if tls:  # It reads only PKCS #8.
        flags[3] = pem.with_suffix(".key")
        subprocess.run(["openssl", "pkcs8", "-topk8", "-nocrypt", "-in", pem, "-out", flags[3]], check=True)
    run(port, sys.executable, "-m", "granian", "--http", http, "--port", port, *flags, "granian_app:app")

    answers = caller.post_together(f"{'https' if tls else 'http'}://127.0.0.1:{port}/", [LARGE, b"", b"1"])

    assert [answer.body.decode() for answer in answers] == [f"{version} {size}" for size in (5000000, 0, 1)]


@pytest.mark.parametrize("tls", [False, True])
def test_file_larger_than_the_window_comes_from_nghttpd(run, authority, settings, tmp_path, tls):
    settings.VAE_EGRESS_CA_FILE = authority.file
    program = need(shutil.which("nghttpd", path=f"{os.environ['PATH']}:/usr/sbin"), "nghttpd")
    (tmp_path / "tile").write_bytes(LARGE * 4)
    port, keys = free_port(), [authority.pem()] * 2 if tls else ["--no-tls"]
    run(port, program, "--address=127.0.0.1", "--padding=100", "--trailer=a: b", "-d", tmp_path, port, *keys)

    assert fetch(f"{'https' if tls else 'http'}://127.0.0.1:{port}/tile", settings) == LARGE * 4


@pytest.mark.parametrize(
    "refuse",
    [
        pytest.param(lambda connection: None, id="close"),
        pytest.param(resetting, id="reset"),
        pytest.param(answering(SETTINGS), id="SETTINGS"),
        pytest.param(answering(bytes.fromhex("000008 07 00 00000000 00000000 00000001")), id="GOAWAY"),
        pytest.param(answering(b"HTTP/1.1 505 No\r\nContent-Length: 0\r\n\r\n"), id="505"),
        pytest.param(answering(b"HTTP/1.1 426 No\r\nUpgrade: h2c\r\nContent-Length: 0\r\n\r\n"), id="426"),
    ],
)
def test_every_way_to_refuse_http1_is_understood_and_remembered(peer, caller, closing, refuse):
    seen = []

    def choose(first, connection):
        seen.append(first[:4])
        return peer.port if first.startswith(PREFACE) else refuse(connection)

    relay = closing(Relay(choose))

    assert [caller.post(relay.uri).status for _ in range(3)] == [204] * 3
    assert (len(peer.requests), peer.connections, seen.count(b"POST")) == (3, 1, 1)


def test_403_of_an_older_node_for_the_wrong_alpn_is_a_refusal(peer, caller, closing, authority):
    refuse = answering(b"HTTP/1.0 403 Forbidden\r\nContent-Type: text/plain\r\n\r\nUnknown ALPN Protocol")
    context = authority.context()
    context.set_alpn_protocols(["h2"])
    relay = closing(
        Relay(lambda _, near: peer.port if near.selected_alpn_protocol() else refuse(near), context)
    )

    assert caller.post(relay.uri).status == 204


def test_peer_that_changes_its_protocol_is_reached_each_time(new_receiver, new_peer, caller):
    port = free_port()

    for start in (new_peer, new_receiver, new_peer):
        receiver = start(port=port)
        receiver.answer = lambda request: (204, {"Connection": "close"})
        assert (caller.post(receiver.uri).status, len(receiver.requests)) == (204, 1)
        receiver.close()
        eventually(lambda uri=receiver.uri: "Connection refused" in caller.post(uri)[0])


def test_peer_that_goes_back_to_http1_between_two_requests_loses_none(new_peer, callback, caller, closing):
    peer = new_peer(requests_per_connection=1)
    relay = closing(Relay(lambda *_: peer.port))
    assert caller.post(relay.uri).status == 204

    relay.choose = lambda *_: callback.server.server_port

    assert (caller.post(relay.uri).status, len(callback.requests)) == (204, 1)


@pytest.mark.parametrize("demand", [(200, {"X-Reset": 13}), 505], ids=["HTTP_1_1_REQUIRED", "505"])
def test_peer_that_demands_http1_over_http2_gets_it(peer, callback, caller, closing, demand):
    relay = closing(Relay(lambda *_: peer.port))
    assert caller.post(relay.uri).status == 204

    peer.script(demand)
    relay.choose = lambda first, _: peer.port if first.startswith(PREFACE) else callback.server.server_port

    assert (caller.post(relay.uri).status, len(callback.requests)) == (204, 1)


def test_peer_of_both_protocols_that_drops_a_request_gets_no_copy_over_http2(peer, callback, caller, closing):
    http1 = callback.server.server_port
    relay = closing(Relay(lambda first, _: peer.port if first.startswith(PREFACE) else http1))
    callback.script(RESET)

    assert [caller.post(relay.uri), caller.post(relay.uri).status] == [CLOSED, 204]
    assert (len(callback.requests), peer.requests) == (2, [])


@pytest.mark.parametrize("status", [426, 505])
def test_status_of_an_http1_receiver_stands(callback, caller, status):
    callback.script((status, {}, b"why"))

    assert [caller.post(callback.uri)[::2], caller.post(callback.uri).status] == [(status, b"why"), 204]
    assert len(callback.requests) == 2


def test_certificate_must_be_trusted_and_name_the_host(new_peer, caller, authority, tmp_path):
    strange = new_peer(tls=Authority(tmp_path).for_node())
    wrong = new_peer(tls=authority.for_node("other.example"))

    assert caller.post(strange.uri)[0].startswith("TLS certificate rejected")
    assert "mismatch" in caller.post(wrong.uri)[0]
    assert strange.requests + wrong.requests == []


def test_our_certificate_is_shown(new_peer, caller, closing, authority):
    demand = {"requestCert": True, "rejectUnauthorized": True, "ca": authority.file.read_text()}
    peer = new_peer(tls=authority.for_node(**demand))

    assert caller.post(peer.uri) == ("TLS handshake failed", False)
    assert closing(Caller(certificate=authority.pem("vae.example"))).post(peer.uri).status == 204


def test_redirect_is_checked(peer, new_peer, caller, closing):
    hidden = new_peer(host="127.0.0.2")
    peer.answer = lambda request: (307, {"Location": hidden.uri})

    reason, permanent = closing(Caller("127.0.0.1/32")).post(peer.uri)

    assert ("VAE_EGRESS_ALLOW" in reason, permanent, hidden.requests) == (True, True, [])
    assert (caller.post(peer.uri, b"on").status, hidden.requests[0].raw) == (204, b"on")


def test_address_is_checked_again_for_the_http2_connection(new_peer, closing, monkeypatch):
    """The name leads elsewhere once HTTP/1.1 was refused."""
    allowed = new_peer()
    hidden = new_peer(host="127.0.0.2", port=allowed.port)
    addresses, resolve = iter(["127.0.0.1"]), socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda _, *rest, **more: resolve(next(addresses, "127.0.0.2"), *rest, **more)
    )
    caller = closing(Caller("127.0.0.1/32", loop=asyncio.new_event_loop))

    reason, permanent = caller.post(f"http://localhost:{allowed.port}/")

    assert ("whose addresses" in reason, permanent, hidden.requests) == (True, True, [])


def test_answer_is_bounded_in_size_and_time(peer, caller):
    peer.script(*[(200, {}, LARGE)] * 20, (200, {"Content-Length": 10}, b"slow"), HANG)

    assert {len(caller.post(peer.uri).body) for _ in range(20)} == {MAX_RESPONSE}
    assert peer.connections == 1  # What was not read has not used up its window.
    assert caller.post(peer.uri, seconds=6).status == 200
    assert caller.post(peer.uri, seconds=1) == ("No answer within 1 s", False)


def test_answer_that_we_cut_off_gets_one_reset_and_not_one_for_each_frame(caller, closing):
    """Servers take many resets for an attack, and drop the connection with its other requests."""
    headers, ping = bytes.fromhex("000001 01 04 00000001 88"), bytes.fromhex("000008 06 00 00000000")
    data, reset = (
        bytes.fromhex("004000 00 00 00000001") + bytes(16384),
        bytes.fromhex("000004 03 00 00000001"),
    )
    received = bytearray()

    caller.post(closing(Relay(replying(headers + data * 100 + ping + b"the last", received))).uri)

    eventually(lambda: b"the last" in received and reset in received)
    assert received.count(reset) == 1


def test_file_that_breaks_off_or_stalls_fails(peer, settings):
    settings.VAE_FETCH_SILENCE = 1
    peer.script(
        (200, {"Content-Length": 10, "Connection": "close"}, b"half"), (200, {"Content-Length": 9}, b"a")
    )

    with pytest.raises(Failure, match=r"broke off|INTERNAL_ERROR"):
        fetch(peer.uri, settings)
    with pytest.raises(Failure, match="No answer within 1 s"):
        fetch(peer.uri, settings)


def test_bodies_pass_a_small_window_side_by_side(new_peer, caller):
    peer = new_peer(settings={"initialWindowSize": 1000})
    bodies = [LARGE[start : start + 100_000] for start in range(8)]

    assert {answer.status for answer in caller.post_together(peer.uri, bodies)} == {204}
    assert sorted(request.raw for request in peer.requests) == sorted(bodies)


@pytest.mark.parametrize(
    "limit",
    [{"settings": {"maxConcurrentStreams": 2}}, {"requests_per_connection": 3}],
    ids=["streams", "GOAWAY"],
)
def test_limits_of_a_connection_lose_and_repeat_nothing(new_peer, caller, limit):
    peer = new_peer(**limit)
    bodies = [b"%02d" % number for number in range(60)]

    assert {answer[0] for answer in caller.post_together(peer.uri, bodies)} == {204}
    assert sorted(request.raw for request in peer.requests) == bodies


def test_request_that_hangs_does_not_hold_up_the_others(new_peer, caller):
    peer = new_peer(settings={"maxConcurrentStreams": 1})
    peer.script(HANG)
    hanging = caller.start(caller.request(peer.uri, seconds=60))
    peer.wait_for_requests(1)

    assert (caller.post(peer.uri).status, hanging.done()) == (204, False)
    hanging.cancel()


def test_time_out_spares_the_other_requests_on_its_connection(peer, caller):
    arrived, go_on = threading.Event(), threading.Event()
    peer.answer = lambda request: HANG if request.raw == b"hang" else arrived.set() or (go_on.wait() and 204)
    patient = caller.start(caller.request(peer.uri))
    assert arrived.wait(30)

    assert caller.post(peer.uri, b"hang", seconds=0.3) == ("No answer within 0.3 s", False)
    go_on.set()
    assert patient.result().status == 204


def test_refused_stream_is_sent_again_and_another_reset_is_a_passing_fault(peer, caller):
    peer.script((200, {"X-Reset": 7}), 204, (200, {"X-Reset": 11}))

    assert caller.post(peer.uri).status == 204
    assert caller.post(peer.uri) == ("The request was reset: HTTP/2 ENHANCE_YOUR_CALM", False)
    peer.answer = lambda request: (200, {"X-Reset": 7})
    assert caller.post(peer.uri) == ("It takes no requests over HTTP/2 for now", False)


def test_peer_that_allows_no_streams_is_a_passing_fault(new_peer, caller):
    peer = new_peer(settings={"maxConcurrentStreams": 0})

    assert caller.post(peer.uri) == ("It takes no requests over HTTP/2 for now", False)


def test_connection_that_went_silent_costs_one_attempt(peer, caller, closing):
    relay = closing(Relay(lambda *_: peer.port))
    assert caller.post(relay.uri).status == 204

    relay.forget()

    assert caller.post(relay.uri, seconds=0.3) == ("No answer within 0.3 s", False)
    assert caller.post(relay.uri).status == 204


@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        (bytes.fromhex("000008 06 00 00000000 0000000000000000") * 20_000, "it sends frames without end"),
        (bytes.fromhex("000004 03 00 00000063 00000000") * 20_000, "it sends frames without end"),
        (bytes.fromhex("000001 01 05 00000001 ff"), "it broke the protocol"),
        (bytes.fromhex("000005 01 05 00000001 0803616263"), "it broke the protocol"),
    ],
    ids=["pings", "resets", "HPACK", "status"],
)
def test_faulty_peer_is_dropped(caller, closing, frames, reason):
    assert caller.post(closing(Relay(replying(frames))).uri) == (f"HTTP/2 failed: {reason}", False)


def test_file_that_ends_before_its_content_length_fails(closing, settings):
    headers_only = bytes.fromhex("000005 01 05 00000001 88 0f0d0139")  # 200, and a Content-Length of 9.

    with pytest.raises(Failure, match="broke off"):
        fetch(closing(Relay(replying(headers_only))).uri, settings)


def test_answer_that_comes_before_the_body_is_sent_stands(caller, closing):
    interim = bytes.fromhex("000005 01 04 00000001 0803313033")  # 103
    too_large = bytes.fromhex("000005 01 05 00000001 0803343133")  # 413
    enough = bytes.fromhex("000004 03 00 00000001 00000000")  # RST_STREAM with NO_ERROR.

    assert caller.post(closing(Relay(replying(interim + too_large + enough))).uri, LARGE).status == 413


def test_http1_is_tried_again_after_a_while(peer, callback, caller, closing, monkeypatch):
    monkeypatch.setattr(http2_peers, "MEMORY", 0.5)
    relay = closing(Relay(lambda *_: peer.port))
    assert caller.post(relay.uri).status == 204

    relay.choose = lambda first, _: peer.port if first.startswith(PREFACE) else callback.server.server_port

    eventually(lambda: caller.post(relay.uri).status == 204 and callback.requests)
