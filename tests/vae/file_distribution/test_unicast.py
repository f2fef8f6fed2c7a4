import gzip
import hashlib
import json
import math
import os
import signal
import subprocess
import time

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.core.sbi.problems import Problem
from apps.vae.file_distribution.sending import byte_range
from tests.support.parties import from_now, unique
from tests.support.receiver import HANG
from tests.support.server import VAE, clean_environment
from tests.support.shared import shared_file
from tests.support.waiting import SEVERAL_STEPS, eventually
from tests.vae.file_distribution.conftest import CONTENT, circle, entry

SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def stored(server, app):
    """The files in the storage that belong to this test."""

    def stored():
        own = server.rows("file_distribution.File", "uid", distribution__client=app.pk)
        return [path for row in own for path in (server.folder / "data/files").glob(f"{row['uid']}*")]

    return stored


def test_vehicle_gets_a_gzip_encoded_file_decoded(origin, distribute, here, files, vehicle):
    origin.answer = lambda request: (200, {"Content-Encoding": "gzip"}, gzip.compress(CONTENT))
    distribute({"fileSize": len(CONTENT)})

    frame = vehicle.move(*here).receive()

    assert (frame["fileSize"], frame["sha256"]) == (len(CONTENT), SHA256)
    assert files.get(frame["url"]).content == CONTENT


def test_vehicle_on_the_munich_trace_gets_it_once_on_entering(
    distribute, shows, files, new_vehicle, assert_no_file
):
    points = json.loads(shared_file("data/barefoot-x0001-001.json").read_text())
    trace = [tuple(map(float, point["point"][6:-1].split()))[::-1] for point in points]
    lat, lon = trace[600]
    metres = [
        math.hypot((y - lat) * 111_195, (x - lon) * 74_400) for y, x in trace
    ]  # A degree's length there.
    entering = next(number for number, distance in enumerate(metres) if distance < 400)
    assert metres[entering] < 399 < 401 < metres[entering - 1]
    assert metres[-1] > 400
    uri = distribute(geoArea=circle(lat, lon, 400), serviceClass="hd-map")
    assert shows(uri, "PREPARED")["fileSize"] == len(CONTENT)
    driver, outside = new_vehicle(), new_vehicle()

    for position in trace[:entering]:
        driver.send("position", lat=position[0], lon=position[1])
        outside.send("position", lat=position[0], lon=position[1])
    assert_no_file(driver.move(*trace[entering - 1]))
    frame = driver.move(*trace[entering]).receive(ack=False)

    assert (
        frame.items()
        >= {
            "type": "file",
            "fileDisplayUri": "map:tile-12",
            "fileSize": len(CONTENT),
            "sha256": SHA256,
            "serviceClass": "hd-map",
        }.items()
    )
    assert hashlib.sha256(files.get(frame["url"]).content).hexdigest() == SHA256
    shows(uri, "TRANSMITTING")
    driver.send("ack", id=frame["id"])
    shows(uri, "SENT")
    for position in trace[entering:] + trace[::-1]:
        driver.send("position", lat=position[0], lon=position[1])
    assert_no_file(driver.move(lat, lon), outside)


def test_it_is_pending_and_not_fetched_before_its_time(app, distribute, shows, origin):
    earliest = time.time() + 2
    uri = distribute({"fileEarFetchTime": from_now(2)})
    assert app.http.get(uri).json()["fileLists"][0]["fileStatus"] == "PENDING" or time.time() > earliest

    shows(uri, "PREPARED")

    assert [request.at >= earliest - 0.01 for request in origin.requests] == [True]


def test_group_narrows_the_area(distribute, shows, operator, here, new_vehicle, assert_no_file):
    member, stranger, away = new_vehicle().move(*here), new_vehicle().move(*here), new_vehicle().move(0, 0)

    uri = distribute(groupId=operator.set_group(unique("group"), [member.ue_id, away.ue_id]))

    assert member.receive()["type"] == "file"
    shows(uri, "SENT")
    assert_no_file(stranger, away)


def test_only_a_vehicle_that_was_sent_the_frame_may_download(
    distribute, app, new_client, files, here, vehicle
):
    distribute()
    url = vehicle.move(*here).receive()["url"]

    def status(url, token=None):
        return files.get(url, headers={} if token is None else {"Authorization": token}).status_code

    assert [status(url, ""), status(url, "Bearer wrong")] == [401, 401]
    assert [status(url, f"Bearer {client.token}") for client in (app, new_client("device"))] == [403, 403]
    assert [status(url.replace(vehicle.ue_id, "outside")), status(url.partition("?")[0])] == [403, 403]
    assert [status(url.replace(SHA256, "0" * 64)), status(url)] == [404, 200]


def test_download_resumes_after_a_tunnel(distribute, shows, operator, files, here, vehicle, new_vehicle):
    uri = distribute()
    frame = vehicle.move(*here).receive(ack=False)
    first = files.get(frame["url"], headers={"Range": "bytes=0-99999"})
    etag = first.headers["etag"]
    assert "33%" in eventually(
        lambda: (
            "33%"
            in (
                page := operator.http.get(
                    "/admin/file_distribution/download/", params={"q": vehicle.ue_id}
                ).text
            )
            and page
        )
    )
    vehicle.move(0, 0).close()

    rest = files.get(frame["url"], headers={"Range": "bytes=100000-", "If-Range": etag})
    new_vehicle(vehicle.ue_id).send("ack", id=frame["id"])

    assert (rest.status_code, rest.headers["content-range"]) == (206, "bytes 100000-299999/300000")
    assert first.content + rest.content == CONTENT
    shows(uri, "SENT")
    assert files.get(frame["url"], headers={"Range": "bytes=5-", "If-Range": '"older"'}).content == CONTENT
    assert files.get(frame["url"], headers={"If-None-Match": etag}).status_code == 304
    assert files.get(frame["url"], headers={"Range": "bytes=300000-"}).status_code == 416
    assert files.head(frame["url"]).headers["content-length"] == "300000"
    page = operator.http.get(f"/admin/file_distribution/filedistribution/{uri.rsplit('/', 1)[1]}/change/")
    assert "1 began, 1 have it" in page.text


@given(st.integers(1, 50), st.none() | st.integers(0, 60), st.none() | st.integers(0, 60))
@pytest.mark.any_mode
def test_range_picks_the_bytes_that_rfc_9110_says(size, first, last):
    header = f"bytes={'' if first is None else first}-{'' if last is None else last}"
    if (first is None and last is None) or (None not in (first, last) and first > last):
        assert byte_range(header, size) is None
    elif wanted := [
        n
        for n in range(size)
        if (n >= size - last if first is None else first <= n <= (n if last is None else last))
    ]:
        assert list(byte_range(header, size)) == wanted
    else:
        with pytest.raises(Problem, match="bytes"):
            byte_range(header, size)


def test_max_bitrate_holds_across_parallel_downloads_and_leaves_the_api_free(
    app, distribute, files, closing, here, new_vehicle
):
    uri = distribute(maxBitrate="80 Kbps")
    urls = [new_vehicle().move(*here).receive()["url"] for _ in range(3)]
    started = time.monotonic()
    streams = [
        closing(files.send(files.build_request("GET", url), stream=True)) for url in urls for _ in range(8)
    ]

    assert app.http.get(uri).status_code == 200  # With three times as many downloads as web has threads.
    assert files.get(urls[0]).status_code == 429
    chunks = [stream.iter_raw() for stream in streams[:8]]
    received = sum(len(next(each)) for each in chunks * 2)
    assert received <= (time.monotonic() - started + 0.02) * 10_000


def test_files_leave_room_for_messages(app, distribute, subscription, origin, here, vehicle):
    origin.answer = lambda request: (200, {}, b"")
    uri = distribute(fileLists=[entry(origin.uri)] * 10)
    eventually(lambda: {file["fileStatus"] for file in app.http.get(uri).json()["fileLists"]} == {"PREPARED"})
    frames = [vehicle.move(*here).receive(ack=False) for _ in range(8)]

    app.send(subscription, "urgent", ueId=vehicle.ue_id)

    assert vehicle.texts() == ["urgent"]
    vehicle.send("ack", id=frames[0]["id"])
    assert vehicle.receive(ack=False)["fileSize"] == 0


def test_changed_file_goes_out_again(distribute, shows, stored, origin, files, here, vehicle, assert_no_file):
    version = {"ETag": '"1"', "body": b"first"}

    def answer(request):
        fresh = request.headers["If-None-Match"] == version["ETag"]
        return 304 if fresh else (200, {"ETag": version["ETag"]}, version["body"])

    origin.answer = answer
    uri = distribute({"keepUpdateInterval": 1, "fileSize": 5})
    old = vehicle.move(*here).receive()
    assert origin.wait_for_requests(2)[1].status == 304
    version["ETag"] = '"same bytes"'
    # The check that names the new ETag begins after the one that learnt it has ended.
    eventually(lambda: origin.requests[-1].headers["If-None-Match"] == version["ETag"])
    assert_no_file(vehicle)
    shows(uri, "SENT")

    version.update(body=b"the second", ETag='"2"')

    assert files.get(vehicle.receive()["url"]).content == b"the second"
    assert files.get(old["url"]).status_code == 404
    eventually(lambda: [path.read_bytes() for path in stored()] == [b"the second"])
    vehicle.round_trip()  # Its acknowledgement is stored.
    shows(uri, "SENT")
    origin.answer = lambda request: 500
    assert shows(uri, "still offered", "fileProblem")["fileStatus"] == "SENT"


@pytest.mark.parametrize("how", ["deleted", "revoked", "expired"])
def test_ending_stops_downloads_and_removes_the_files(
    app, operator, distribute, stored, files, here, vehicle, new_vehicle, how, assert_no_file
):
    uri = distribute(
        maxBitrate="8 Kbps", **({"duration": from_now(SEVERAL_STEPS)} if how == "expired" else {})
    )
    url = vehicle.move(*here).receive(ack=False)["url"]
    assert len(stored()) == 1

    with files.stream("GET", url) as download:
        if how == "deleted":
            app.http.delete(uri)
        elif how == "revoked":
            operator.revoke("file_distribution.FileDistribution", uri)
        with pytest.raises(httpx.TransportError):
            download.read()

    eventually(lambda: not stored())
    assert files.get(url).status_code == 404
    assert_no_file(new_vehicle().move(*here))


def test_signed_url_is_fetched_as_given_through_a_redirect(distribute, shows, origin):
    origin.script((302, {"Location": "/cdn"}), (200, {}, CONTENT))

    shows(distribute({"fileUri": f"{origin.root}/a%7Eb?key=x%2Fy%3D"}), "PREPARED")

    assert [request.path for request in origin.requests] == ["/a%7Eb?key=x%2Fy%3D", "/cdn"]


@pytest.mark.any_mode
def test_vae_vehicle_downloads_it(server, fleet, distribute, shows, here, tmp_path):
    uri = distribute()
    shows(uri, "PREPARED")
    login = {f"VAE_{name.upper()}": value for name, value in fleet.credentials.items()}
    flags = [
        "--api",
        server.api,
        "--link",
        server.link,
        f"--position={here[0]},{here[1]}",
        "--files",
        tmp_path,
    ]

    subprocess.run(
        [*VAE, "vehicle", unique("car"), "--once", *flags],
        env=clean_environment(**login),
        input=b"",
        check=True,
    )

    assert (tmp_path / SHA256).read_bytes() == CONTENT
    shows(uri, "SENT")


UNSIZED = {"Content-Length": None, "Connection": "close"}


@pytest.mark.own_server(VAE_FETCH_SILENCE=2, VAE_MAX_FILE=400_000, VAE_EGRESS_ALLOW="127.0.0.1/32")
class TestBadOrigins:
    @pytest.mark.parametrize(
        ("answer", "reason"),
        [
            (404, "HTTP 404 Not Found"),
            ((200, {"Content-Length": 300_000}, CONTENT[:9]), "No answer within 2 s"),
            ((200, {"Content-Length": 300_000, "Connection": "close"}, CONTENT[:9]), "broke off"),
            ((200, UNSIZED, CONTENT[:9]), "has 9 bytes, but fileSize is 300000"),
            ((200, UNSIZED, CONTENT + b"x"), "more than 300000 bytes"),
        ],
        ids=["404", "stalls", "breaks off", "too little", "too much"],
    )
    def test_it_stays_pending_with_the_reason_and_is_retried(
        self, distribute, shows, stored, origin, answer, reason
    ):
        origin.answer = lambda request: answer
        uri = distribute({"fileSize": len(CONTENT)})

        assert shows(uri, reason, "fileProblem")["fileStatus"] == "PENDING"

        assert stored() == []
        origin.answer = lambda request: (200, {}, CONTENT)
        assert "fileProblem" not in shows(uri, "PREPARED")
        assert [path.read_bytes() for path in stored()] == [CONTENT]

    def test_tries_end_with_the_limit_the_guard_or_the_latest_fetch_time(
        self, operator, distribute, shows, stored, origin, new_receiver
    ):
        hidden = new_receiver(host="127.0.0.2")
        answers = {
            "/endless": (200, UNSIZED, CONTENT * 2),
            "/away": (302, {"Location": hidden.uri}),
            "/down": 503,
        }
        origin.answer = lambda request: answers[request.path]
        uris = [
            distribute({"fileUri": origin.root + path, "fileLatFetchTime": from_now(SEVERAL_STEPS)})
            for path in answers
        ]

        for uri, reason in zip(uris, ("limit of 400000", "VAE_EGRESS_ALLOW", "HTTP 503"), strict=True):
            assert reason in shows(uri, "will not be tried again", "fileProblem")["fileProblem"]

        assert (stored(), hidden.requests) == ([], [])
        assert "limit of 400000" in operator.http.get("/admin/file_distribution/file/").text

    def test_fetch_survives_a_crash(self, server, distribute, shows, stored, origin):
        origin.script((200, {"Content-Length": 300_000}, CONTENT[:9]))
        uri = distribute()
        origin.wait_for_requests(1)
        origin.answer = lambda request: (200, {}, CONTENT)

        os.kill(server.main.role_pid("worker"), signal.SIGKILL)

        shows(uri, "PREPARED")
        assert [path.read_bytes() for path in stored()] == [CONTENT]


def test_hanging_fetches_delay_no_notification_and_stop_on_delete(
    server, app, distribute, origin, service, callback, subscription, vehicle
):
    origin.answer = lambda request: HANG
    uri = distribute(fileLists=[entry(origin.uri)] * 40)
    origin.wait_for_requests(8)

    vehicle.uplink(service, "on time")

    assert (callback.texts(1), len(origin.requests)) == (["on time"], 8)
    app.http.delete(uri)
    eventually(
        lambda: (
            not server.rows("file_distribution.File", "pk", distribution__client=app.pk, due_at__isnull=False)
        ),
        20,
    )
