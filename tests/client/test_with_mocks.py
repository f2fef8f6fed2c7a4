"""What the real server cannot be made to do at will, and what needs none."""

import asyncio
import hashlib
import json
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from hypothesis import given
from hypothesis import strategies as st
from standardwebhooks import Webhook as Signer

from apps.msgin5g.delivery.segments import segmented
from tests.client.watching import take, until
from vaeclient import (
    Application,
    BadSignature,
    Client,
    Closed,
    Credentials,
    CredentialsError,
    Incoming,
    OutcomeUnknown,
    Problem,
    Vehicle,
    Webhook,
    inbox,
    vehicle,
    verify,
)
from vaeclient.addresses import proxy_from_environment
from vaeclient.pauses import Pauses, retry_after
from vaeclient.segments import Segments

pytestmark = pytest.mark.any_mode
SECRET = "whsec_c2lnbmluZyBzZWNyZXQ="
LOGIN = Credentials("id", "client secret", SECRET)


class Mock:
    """Gives tokens and takes registrations. `script` has the answers to other requests, in turn."""

    def __init__(self, script):
        self.script, self.requests, self.frames, self.sockets, self.tokens = list(script), [], [], [], 0

    async def handle(self, request):
        if request.path == "/oauth2/token":
            self.tokens += 1
            return web.json_response({"access_token": "token", "expires_in": 3600})
        self.requests.append((time.monotonic(), request.headers, await request.read()))
        if self.script:
            if (answer := self.script.pop(0)) is None:
                request.transport.abort()
            return answer if answer is not None else web.Response()
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        self.sockets.append(socket)
        async for message in socket:
            self.frames.append(message.json())
            if self.frames[-1]["type"] == "register":
                await socket.send_json({"type": "ack", "id": self.frames[-1]["id"]})
        return socket

    async def push(self, **frame):
        await self.sockets[-1].send_json(frame)

    def got(self, kind):
        return [frame for frame in self.frames if frame["type"] == kind]


@asynccontextmanager
async def mocked(*script, **options):
    mock = Mock(script)
    async with RawTestServer(mock.handle, host="127.0.0.1") as server:
        mock.root = f"http://127.0.0.1:{server.port}"
        async with Client(LOGIN, api=mock.root, **{"longest_pause": 0.01} | options) as mock.client:
            yield mock


def busy(status, seconds):
    return web.json_response({"cause": "NF_CONGESTION"}, status=status, headers={"Retry-After": str(seconds)})


async def test_retry_after_is_kept_to_by_requests_and_sockets():
    async def request():
        async with mocked(busy(429, 1), busy(503, 0), web.json_response({"a": 1})) as mock:
            assert (await mock.client.request("POST", "/x", {})).data == {"a": 1}
        return mock.requests

    async def connect():
        async with mocked(busy(503, 1)) as mock, Vehicle("car", mock.client):
            return mock.requests

    for first, second, *_ in await asyncio.gather(request(), connect()):
        assert second[0] - first[0] >= 1


async def test_wait_beyond_the_patience_is_left_to_the_caller():
    async with mocked(busy(429, 3600)) as mock:
        with pytest.raises(Problem) as refusal:
            await mock.client.request("GET", "/x")

    assert (refusal.value.cause, refusal.value.retry_after) == ("NF_CONGESTION", 3600)


@pytest.mark.parametrize("lost", [lambda: None, lambda: web.Response(status=504)])
async def test_post_without_an_answer_is_repeated_only_if_that_is_safe(lost):
    async with mocked(lost(), lost(), web.json_response({})) as mock, Application("a", mock.client) as app:
        with pytest.raises(OutcomeUnknown):
            await mock.client.request("POST", "/x", {})
        await app.send_message(("UE", "car"), "x")

    _, first, second = (body for *_, body in mock.requests)
    assert first == second


async def test_socket_is_asked_for_where_the_server_may_not_call_itself():
    refusal = web.json_response({"invalidParams": [{"param": "/notifUri"}]}, status=400)
    created = web.json_response({}, status=201, headers={"Location": "/x"})
    async with mocked(refusal, created) as mock, Application("a", mock.client) as app:
        await app.subscribe("37", keep=True)

    assert json.loads(mock.requests[1][2])["notifUri"] == "https://nobody.invalid/"


async def test_newer_frames_and_fields_pass_and_a_fleet_shares_its_token():
    async with mocked() as mock:
        cars = [
            Vehicle("a", mock.client),
            Vehicle("b", mock.client, accepts=["weather"], ueType="PEDESTRIAN"),
        ]
        async with cars[0], cars[1] as car:
            await car.move(1, 2, time=datetime(2030, 1, 1, tzinfo=UTC), altitude=3)
            await mock.push(type="downlink", id="d-1")
            await mock.push(type="weather", id="d-2", active=True)
            [news] = await take(car)

    assert (type(news), news.type, news.data["active"], mock.tokens) == (Incoming, "weather", True, 1)
    register, position, *answers = mock.frames[1:]
    assert (register["accepts"], register["ueType"]) == (["undelivered", "weather", "withdraw"], "PEDESTRIAN")
    assert (position["time"], position["altitude"]) == ("2030-01-01T00:00:00+00:00", 3)
    assert [(each["type"], each["id"]) for each in answers] == [("error", "d-1"), ("ack", "d-2")]


async def test_reconnect_does_not_take_a_vehicle_back_to_an_older_position():
    async with mocked() as mock, Vehicle("car", mock.client) as car:

        async def after_reconnect(marker):
            known, registered = len(mock.got("position")), len(mock.got("register"))
            car.reconnect()
            await until(lambda: mock.got("register")[registered:] and car.connected)
            await car.send_frame({"type": "ack", "id": marker})
            await until(lambda: [each for each in mock.got("ack") if each["id"] == marker])
            return [each["lat"] for each in mock.got("position")[known:]]

        await car.move(1, 9)
        asking = asyncio.create_task(car.request("position", lat=2, lon=9))
        await until(lambda: mock.got("position")[1:])
        assert await after_reconnect("first") == [2]

        await car.move(3, 9)
        await until(lambda: mock.got("position")[-1]["lat"] == 3)
        assert await after_reconnect("second") == [2, 3]

        await mock.push(type="ack", id=mock.got("position")[-2]["id"])
        await asking
        assert await after_reconnect("third") == [3]


async def test_frame_is_repeated_after_503_and_429_under_its_msgid():
    async with mocked() as mock, Vehicle("car", mock.client) as car:
        sending = asyncio.create_task(car.send("37", "x"))
        for number, status in enumerate((503, 429, None)):
            [frame] = await until(lambda number=number: mock.got("uplink")[number:])
            await mock.push(type="error" if status else "ack", id=frame["id"], problem={"status": status})
        msg_id = await sending

    assert [frame["msgId"] for frame in mock.got("uplink")] == [msg_id] * 3


async def test_4403_ends_the_vehicle():
    async with mocked() as mock, Vehicle("car", mock.client) as car:
        await mock.sockets[0].close(code=4403, message=b"It is bound to a gateway.")
        with pytest.raises(Closed, match="bound to a gateway"):
            await anext(car)

    assert len(mock.sockets) == 1


async def test_memory_stays_bounded_for_a_vehicle_that_never_reads(monkeypatch):
    monkeypatch.setattr(vehicle, "ROOM", 3)
    monkeypatch.setattr(inbox, "REMEMBERED", 2)
    async with mocked() as mock, Vehicle("car", mock.client) as car:
        for number in range(10):
            await mock.push(type="weather", id=str(number))
        await mock.push(type="downlink", id="marker")
        await until(lambda: mock.got("error"))

        assert [each.data["id"] for each in await take(car, 3)] == ["7", "8", "9"]
        await until(lambda: len(mock.got("ack")) == 3)
        assert (len(car._once._decided), car._once._running) == (2, {})

    assert [frame["id"] for frame in mock.got("ack")] == ["7", "8", "9"]


@pytest.mark.parametrize(
    ("answers", "sha256", "reason"),
    [
        ([b"evil", b"evil"], None, "SHA-256 is wrong"),
        ([b"too long"], None, "longer than"),
        ([404], None, "404"),
        ([], "../outside", "no SHA-256"),
    ],
)
async def test_file_that_is_not_as_announced_is_refused(answers, sha256, reason, tmp_path):
    async with mocked() as mock, Vehicle("car", mock.client, files=tmp_path):
        mock.script = [web.Response(**{"status" if each == 404 else "body": each}) for each in answers]
        about = {"fileDisplayUri": "", "fileSize": 4, "sha256": sha256 or hashlib.sha256(b"good").hexdigest()}
        await mock.push(type="file", id="d-1", url=f"{mock.root}/file", **about)
        [refusal] = await until(lambda: mock.got("error"))

    assert (reason in refusal["problem"]["detail"], list(tmp_path.iterdir())) == (True, [])


async def test_file_that_cannot_be_stored_is_refused_with_the_cause(tmp_path):
    (tmp_path / "taken").touch()
    async with mocked() as mock, Vehicle("car", mock.client, files=tmp_path / "taken"):
        await mock.push(type="file", id="d-1", url=mock.root, fileDisplayUri="", fileSize=4, sha256="0" * 64)
        [refusal] = await until(lambda: mock.got("error"))

    assert refusal["problem"]["detail"] == "It cannot be stored: Not a directory."


async def test_closed_application_creates_nothing_on_a_client_that_is_still_open():
    async with mocked() as mock:
        async with Application("a", mock.client) as app:
            pass
        with pytest.raises(Closed):
            await app.subscribe("37")

    assert mock.requests == []


def signed(webhook_id, body, age=0):
    moment = datetime.now(UTC) - timedelta(seconds=age)
    signature = Signer(SECRET).sign(webhook_id, moment, body.decode())
    stamp = str(int(moment.timestamp()))
    return {"Webhook-Id": webhook_id, "Webhook-Timestamp": stamp, "Webhook-Signature": f"v1,old {signature}"}


def test_signature_covers_body_id_and_time():
    headers = signed("msg_1", b"{}")

    assert verify(SECRET, headers, b"{}") == "msg_1"
    for bad_headers, body in (
        (headers, b"[]"),
        (headers | {"Webhook-Id": "msg_2"}, b"{}"),
        (headers | {"Webhook-Signature": "v1,ü"}, b"{}"),
        (signed("msg_1", b"{}", age=600), b"{}"),
        ({}, b"{}"),
    ):
        with pytest.raises(BadSignature):
            verify(SECRET, bad_headers, body)


async def test_repeated_webhook_is_handed_over_once():
    seen = []
    async with mocked() as mock, Application("a", mock.client, webhook=Webhook()) as app:
        serving = asyncio.create_task(app.serve(lambda item: seen.append(item.data)))
        for name, body in (("a", b"1"), ("a", b"1"), ("b", b"1")):
            async with app.client.session.post(app._listener.url, data=body, headers=signed(name, body)) as r:
                assert r.status == 204
    await serving

    assert seen == [1, 1]


@given(st.text(min_size=20), st.integers(4, 19), st.data())
def test_segments_join_to_the_message_whatever_is_repeated(text, size, data):
    message = {"type": "message", "delivStReqInd": True, "payload": text}
    *early, last = map(json.loads, segmented(json.dumps(message | {"id": "d-1"}).encode(), size))
    segments = Segments()
    for frame in early[1:] + data.draw(st.lists(st.sampled_from(early[1:] or [last]))):
        segments.add(frame)

    assert segments.join(last) is None
    segments.add(early[0])
    assert segments.join(last) == message | {"id": last["id"]}
    segments.forget(last)
    assert (segments._sets, segments._size) == ({}, 0)


def test_pauses_double_to_their_limit_with_jitter():
    runs = [[pauses.draw() for _ in range(6)] for pauses in (Pauses(2) for _ in range(50))]

    for drawn, ceiling in zip(zip(*runs, strict=True), (0.25, 0.5, 1, 2, 2, 2), strict=True):
        assert ceiling / 2 <= min(drawn) < max(drawn) <= ceiling


def test_retry_after_may_be_a_date_or_rubbish():
    date = format_datetime(datetime.now(UTC) + timedelta(hours=1), usegmt=True)

    assert 3000 < retry_after({"Retry-After": date}) <= 3600
    assert [retry_after({"Retry-After": text}) for text in ("", "-1", "soon", "9" * 999)] == [0] * 4


def test_proxies_come_from_the_environment(monkeypatch):
    for name, value in {"http": "plain:1", "https": "http://secure:2", "no": ".inside.example"}.items():
        monkeypatch.setenv(f"{name}_proxy", value)
    urls = ("ws://a.example", "wss://a.example", "https://a.inside.example:8000", "http://127.0.0.1:8000")

    assert [proxy_from_environment(url) for url in urls] == ["http://plain:1", "http://secure:2", None, None]
    assert [Client(LOGIN, proxy=p).proxy_for(urls[1]) for p in (None, "")] == ["http://secure:2", None]


def test_link_is_found_beside_the_api():
    roots = ("http://[::1]:8000/", "https://vae.example/v2x")

    assert [Client(LOGIN, api=api).links for api in roots] == [["ws://[::1]:8001"], ["wss://vae.example/v2x"]]


def test_mistakes_are_named_and_secrets_are_not(tmp_path):
    for error, text, make in (
        (CredentialsError, "Cannot read", lambda: Vehicle("car", tmp_path / "absent.json")),
        (CredentialsError, "must be JSON", lambda: Vehicle("car", __file__)),
        (
            CredentialsError,
            "signing secret",
            lambda: Application("a", Credentials("", ""), webhook=Webhook()),
        ),
        (ValueError, "http or https URL", lambda: Client(LOGIN, api="vae.example")),
        (ValueError, "no PEM certificate", lambda: Client(LOGIN, ca=__file__)),
        (TypeError, "is a list", lambda: Vehicle("car", LOGIN, services="37")),
    ):
        with pytest.raises(error, match=text):
            make()

    assert repr(LOGIN) == "Credentials(client_id='id')"
