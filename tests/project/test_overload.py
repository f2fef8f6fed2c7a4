"""Too much, too slow and endless input."""

import contextlib
import json
import select
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import InvalidStatus

from benchmarks.stage import family, megabytes
from tests.support.parties import SUBSCRIPTIONS, b64
from tests.support.silence import OPENINGS, http2_body, http2_get, is_closed, opened, still_open
from tests.support.waiting import PATIENCE

pytestmark = [
    pytest.mark.any_mode,
    pytest.mark.own_server(VAE_BODY_TIMEOUT=3, VAE_WEB_THREADS=2, VAE_WEB_QUEUE=4, VAE_LINK_CONNECTIONS=40),
]
HEAD = f"POST {SUBSCRIPTIONS} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n"
UPGRADE = (
    "GET /link/v1 HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n\r\n"
)


@pytest.fixture(autouse=True)
def _memory_stays_bounded(server):
    before = {pid: megabytes(pid, "VmRSS") for pid in family(server.main.popen.pid)}
    yield
    assert max(megabytes(pid, "VmHWM") - resident for pid, resident in before.items()) < 100


@pytest.fixture
def raw(closing):
    def raw(port, text):
        connection = closing(socket.create_connection(("127.0.0.1", port), PATIENCE))
        connection.sendall(text.encode())
        return connection

    return raw


def flood(connection, piece, limit=2**30):
    """The bytes that it took before it stopped reading."""
    sent = 0
    connection.settimeout(1)
    with contextlib.suppress(OSError):
        while sent < limit:
            connection.sendall(piece)
            sent += len(piece)
    return sent


def test_slow_bodies_hold_no_thread_and_get_408(server, raw, app, subscription):
    slow = [raw(server.port, f"{HEAD}Content-Length: {size}\r\n\r\n{{") for size in (100, 100_000) * 20]

    assert app.http.get(subscription).status_code == 200
    assert {connection.recv(12) for connection in slow} == {b"HTTP/1.1 408"}


def test_connections_without_a_request_are_closed(server, closing):
    connections = {
        (name, case): closing(opened(port, opening))
        for name, port in (("web", server.port), ("link", server.link_port))
        for case, opening in OPENINGS.items()
    }
    connections["pings"] = closing(opened(server.port, OPENINGS["one HTTP/2 request"]))

    assert still_open(connections, pinging=connections["pings"]) == []


def test_transfers_in_progress_outlast_a_silent_connection(server, closing, operator, vehicle):
    script = "/static/drf_spectacular_sidecar/swagger-ui-dist/swagger-ui-bundle.js"
    whole, client = server.get(script).content, http2_get(script)
    over_http2 = closing(opened(server.port, client.data_to_send()))
    repeats = 8  # More than the kernel's buffers hold.
    over_http1 = closing(
        opened(server.port, f"GET {script} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode() * repeats)
    )
    first = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a.geojson"\r\n\r\n'
    last, size = b"\r\n--b--\r\n", 2 * 2**20

    def slowly():
        yield first
        sent, silent = 0, None
        while not (silent and is_closed(silent)):
            if sent == 4:  # It is due after the others.
                silent = closing(opened(server.port))
            assert sent < 100
            select.select([silent] if silent else [], [], [], 0.3)
            sent += 1
            yield b" "
        yield b" " * (size - sent) + last

    headers = {
        "Content-Type": "multipart/form-data; boundary=b",
        "Content-Length": str(len(first) + size + len(last)),
        "X-CSRFToken": operator.http.cookies["csrftoken"],
    }

    assert operator.http.post("/admin/geo/area/upload/", content=slowly(), headers=headers).status_code == 200
    assert http2_body(over_http2, client) == whole
    assert len(over_http1.makefile("rb").read(repeats * len(whole))) == repeats * len(whole)
    assert vehicle.register()


@pytest.mark.parametrize(
    ("head", "piece"),
    [
        (f"{HEAD}Transfer-Encoding: chunked\r\n\r\n", b"10000\r\n" + b" " * 65536 + b"\r\n"),
        (f"{HEAD}Content-Length: {2**40}\r\n\r\n", b" " * 65536),
        (
            f"POST /admin/geo/area/upload/ HTTP/1.1\r\nHost: x\r\nContent-Length: {2**27}\r\n\r\n",
            b" " * 65536,
        ),
        (f"{HEAD}X-Endless: ", b"x" * 65536),
    ],
    ids=["chunks", "length", "upload without a login", "header"],
)
def test_endless_request_is_cut_off(server, raw, head, piece):
    assert flood(raw(server.port, head), piece) < 32 * 2**20  # The kernel's buffers hold most of that.
    assert server.get("/readyz").status_code == 200


def test_excess_requests_get_503_and_each_201_is_stored(server, app, subscription):
    def post(_):
        return app.http.post(f"{subscription}/message-deliveries", json={"ueId": "a", "payload": ""})

    with ThreadPoolExecutor(60) as threads:
        answers = list(threads.map(post, range(400)))
        while all(answer.status_code == 201 for answer in answers) and len(answers) < 4000:
            answers += threads.map(post, range(400))

    assert {(a.status_code, a.headers.get("retry-after")) for a in answers} == {(201, None), (503, "2")}
    stored = server.rows("devices.Delivery", "pk", client=app.pk)
    assert len(stored) == sum(answer.status_code == 201 for answer in answers)


def test_stranger_on_the_link_is_not_read_past_a_limit(server, raw):
    stranger = raw(server.link_port, UPGRADE)
    assert stranger.recv(12) == b"HTTP/1.1 101"
    frame = b"\x81\xfe\xff\xff\0\0\0\0" + b" " * 65535

    assert flood(stranger, frame) < 32 * 2**20
    assert raw(server.link_port, "GET /link/v1 HT").recv(1) == b""  # A header that never ends.


def test_endless_frame_ends_its_connection(vehicle):
    connection = vehicle.socket.socket
    connection.sendall(b"\x01\x80\0\0\0\0")
    with contextlib.suppress(OSError):
        for _ in range(20):
            connection.sendall(b"\x00\xfe\xff\xff\0\0\0\0" + b" " * 65535)

    assert vehicle.close_code() in (1009, 1006)


def test_vehicle_that_floods_is_slowed_and_loses_nothing(
    server, app, service, callback, subscription, connect
):
    vehicle, callback.answer = connect(max_queue=None), lambda request: 503
    vehicle.send("register", ueId=vehicle.ue_id)
    for number in range(3000):
        vehicle.send("uplink", id=str(number), serviceId=service, payload=b64("x" * 1000))

    assert [vehicle.read() for _ in range(3000)] == [{"type": "ack", "id": str(n)} for n in range(3000)]
    assert len(server.rows("outbox.Notification", "pk", subject=vehicle.ue_id)) == 3000
    app.http.delete(subscription)


def test_connections_past_the_limit_get_503(connect):
    with pytest.raises(InvalidStatus, match="503") as refusal:
        [connect() for _ in range(41)]

    assert json.loads(refusal.value.response.body)["cause"] == "NF_CONGESTION"
