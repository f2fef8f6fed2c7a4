import asyncio
import hashlib
import random
from datetime import UTC, datetime, timedelta

import pytest

from tests.client.watching import Trace, take, texts, until
from tests.support.parties import CONFIGURATIONS, DISTRIBUTIONS, from_now, unique
from tests.support.relay import Relay
from tests.support.server import free_port
from vaeclient import (
    Client,
    Closed,
    Credentials,
    CredentialsError,
    NotDelivered,
    Problem,
    Replaced,
    Unreachable,
    Vehicle,
)

pytestmark = pytest.mark.any_mode
CONTENT = random.Random(29486).randbytes(300_000)
SHA256 = hashlib.sha256(CONTENT).hexdigest()


def results(callback):
    return {
        request.headers["Link"][1:].partition(">")[0]: request.body
        for request in callback.accepted
        if "Link" in request.headers
    }


def distribution(origin, lat, lon, **more):
    origin.answer = lambda request: (200, {}, CONTENT)
    times = {"fileEarFetchTime": from_now(-60), "fileLatFetchTime": from_now(600)}
    file = {"fileUri": origin.uri, "fileDisplayUri": "map:tile", "completionTime": from_now(600)} | times
    return {
        "fileLists": [file | {"keepUpdateInterval": 0, "fileStatus": "PENDING"}],
        "geoArea": {"shape": "POINT", "point": {"lat": lat, "lon": lon}},
        "maxBitrate": "1 Gbps",
        "maxDelay": 500,
    } | more


async def test_position_routes_what_follows_it(new_car, app, service, callback):
    subscription = app.subscribe(service, callback.uri, geoId="qk:3")
    app.send(subscription, b"\x00\xff", geoId="qk:3")

    async with new_car() as car:
        await car.move(-33.9, 151.2, speed=3, time=datetime.now(UTC))
        await car.send(service, "G'day")
        [downlink] = await take(car)
        await car.move(50, 10)
        with pytest.raises(Problem) as refusal:
            await car.send(service, "out of the area")

    assert (downlink.payload, downlink.service, downlink.geo_id) == (b"\x00\xff", service, "qk:3")
    assert (refusal.value.status, refusal.value.cause) == (404, "SUBSCRIPTION_NOT_FOUND")
    assert "SUCCESS" in callback.wait_for(2)


async def test_newest_position_with_a_fix_is_the_one_that_waits_for_a_connection(new_car, app, subscription):
    app.send(subscription, "in Sydney", geoId="qk:3")
    car, now = new_car(), datetime.now(UTC)

    await car.move(-33.9, 151.2, speed=float("nan"), time=now)
    await car.move(50, 10, time=now - timedelta(seconds=30))
    await car.move(0, 0)

    async with car:
        assert [each.payload for each in await take(car)] == [b"in Sydney"]


async def test_nothing_is_acknowledged_before_the_handler_returns(new_car, app, subscription, callback):
    ue_id = unique("car")
    delivery = app.send(subscription, "once more", ueId=ue_id)
    handling = asyncio.Event()

    async def hang(frame):
        handling.set()
        await asyncio.Future()

    async with new_car(ue_id) as car:
        serving = asyncio.create_task(car.serve(hang))
        await handling.wait()
        await car.subscribe(geo_id="marker")  # An ack would have left before this.
        serving.cancel()
        await asyncio.wait([serving])
    async with new_car(ue_id) as car:
        async for frame in car:
            assert frame.text == "once more"
            break

    assert await until(lambda: results(callback)) == {delivery: "SUCCESS"}


async def test_handler_that_raises_refuses_only_that_frame(new_car, server, app, subscription, callback):
    car = new_car()
    sent = [app.send(subscription, text, ueId=car.ue_id) for text in ("raise", "refuse", "take", "close")]

    async def handle(frame):
        if frame.text == "raise":
            raise KeyError("a secret")
        if frame.text == "refuse":
            car.refuse(frame, "Not for lorries")
        if frame.text == "close":
            await car.close()

    async with car:
        await car.serve(handle)

    await until(lambda: len(results(callback)) == 4)
    assert [results(callback)[uri] for uri in sent] == ["FAIL", "FAIL", "SUCCESS", "SUCCESS"]
    reasons = {row["refusal"] for row in server.rows("devices.Receipt", "refusal", ue_id=car.ue_id)}
    assert reasons == {"The handler raised KeyError", "Not for lorries", ""}


@pytest.mark.parametrize("in_task", [False, True])
async def test_loop_that_raises_refuses_its_frame(new_car, app, subscription, callback, in_task):
    car = new_car()
    delivery = app.send(subscription, "x", ueId=car.ue_id)

    async def read():
        async for frame in car:
            int(frame.text)

    async def drive():
        async with car:
            await (asyncio.wait([asyncio.create_task(read())]) if in_task else read())

    await asyncio.gather(drive(), return_exceptions=True)

    assert await until(lambda: results(callback)) == {delivery: "FAIL"}


async def test_lost_answers_double_nothing_in_either_direction(
    new_car, client_of, fleet, server, closing, app, service, subscription, callback
):
    relay, trace = closing(Relay(server.link)), Trace()
    async with new_car(client=client_of(fleet, link=relay.url), trace=trace) as car:
        delivery = app.send(subscription, "down", ueId=car.ue_id)
        downlink = await anext(car)
        relay.forgotten |= {each for each in relay.sockets if each.getpeername()[1] == server.link_port}
        sending = asyncio.create_task(car.send(service, "up"))  # It arrives, but its ack does not.
        await until(lambda: callback.accepted)
        relay.forget()
        car.acknowledge(downlink)
        await until(lambda: trace.of("sent", "ack"))
        await asyncio.sleep(0)
        car.reconnect()
        msg_id = await sending
        app.send(subscription, "marker", ueId=car.ue_id)
        await car.send(service, "marker")

        assert await texts(car) == ["marker"]

    assert [frame["msgId"] for frame in trace.of("sent", "uplink")][:2] == [msg_id, msg_id]
    assert [frame["id"] for frame in trace.of("received", "downlink")][:2] == [downlink.data["id"]] * 2
    await until(lambda: len(callback.accepted) >= 4)
    assert [each.text for each in callback.accepted if "Link" not in each.headers] == ["up", "marker"]
    assert results(callback)[delivery] == "SUCCESS"


async def test_lost_uplink_comes_back_as_undelivered(new_car, service, subscription, callback):
    callback.answer = lambda request: 400
    async with new_car() as car:
        msg_id = await car.send(service, "x")
        [lost] = await take(car)

    assert (lost.msg_id, lost.problem.cause) == (msg_id, "UPLINK_REFUSED")


async def test_segments_are_joined_and_reported_once_handled(new_car):
    text, trace = "Grüße 🚗 " * 100, Trace()  # More segments than the server sends ahead.
    async with new_car() as sender, new_car(maxSegmentSize=8, trace=trace) as car:
        msg_id = await sender.send_message(("UE", car.ue_id), text)
        message = await anext(car)
        segments = len(trace.of("received", "message"))
        car.reconnect()
        await until(lambda: len(trace.of("received", "message")) == 2 * segments)
        assert trace.of("sent", "report") == []
        await sender.send_message(("UE", car.ue_id), "marker", report=False)

        assert await texts(car) == ["marker"]
        [report] = await take(sender)

    assert segments > 64
    assert (message.text, message.sender, message.msg_id) == (text, ("UE", sender.ue_id), msg_id)
    assert (report.msg_id, report.delivered, report.sender.name) == (msg_id, True, car.ue_id)


async def test_refused_or_unroutable_message_fails_with_its_cause(new_car):
    async with new_car() as sender, new_car(maxSegmentSize=4) as car:
        with pytest.raises(NotDelivered, match=r"(?i)unknown|not known|no such"):
            await sender.send_message(("UE", unique("nobody")), "x")
        await sender.send_message(("UE", car.ue_id), "in segments")
        car.refuse(await anext(car), "The meter is broken")
        [report] = await take(sender)

    assert (report.delivered, "The meter is broken" in report.cause) == (False, True)


async def test_groups_topics_and_services(new_car, app, service, subscription, callback):
    group_id, topic = unique("group"), unique("topic")
    async with new_car() as other, new_car(services=[]) as car:
        group = {"groupId": group_id, "definition": "", "leaderId": other.ue_id, "notifUri": callback.uri}
        app.create(CONFIGURATIONS, group)
        await car.join(group_id)
        [state] = await take(car)
        await car.subscribe(topic=topic)
        await other.send_message(("TOPIC", topic), "to the topic", report=False)
        assert await texts(car) == ["to the topic"]
        await car.set_services([service])
        car.reconnect()
        await until(lambda: not car.connected)
        await car.unsubscribe(topic=topic)
        app.send(subscription, "to the group", groupId=group_id)
        assert await texts(car) == ["to the group"]
        await car.leave(group_id)
        with pytest.raises(Problem, match="404"):
            await car.discover("nowhere", service)

    assert (state.group_id, state.leader_id, state.active) == (group_id, other.ue_id, True)


async def test_file_is_verified_although_an_earlier_run_left_rubbish(new_car, app, new_receiver, tmp_path):
    uri = app.create(DISTRIBUTIONS, distribution(new_receiver(), 71.5, -40.5))
    trace = Trace()
    async with new_car(files=tmp_path) as car, new_car(trace=trace) as without_folder:
        own = hashlib.sha256(car.ue_id.encode()).hexdigest()[:8]
        (tmp_path / f"{SHA256}.{own}.part").write_bytes(b"rubbish")
        await without_folder.move(71.5, -40.5)
        [refusal] = await until(lambda: trace.of("sent", "error"))
        await car.move(71.5, -40.5)
        [file] = await take(car)

    assert "no folder" in refusal["problem"]["detail"]
    assert (file.name, file.path.read_bytes(), list(tmp_path.iterdir())) == ("map:tile", CONTENT, [file.path])
    await until(lambda: app.http.get(uri).json()["fileLists"][0]["fileStatus"] == "SENT")
    app.http.delete(uri)


async def test_revoked_token_is_replaced(new_car, fleet, service, subscription):
    statuses = []
    async with new_car(on_status=statuses.append) as car:
        fleet.oauth("revoke", token=await car.client.token())
        await until(lambda: len(statuses) == 3)
        await car.send(service, "x")

    assert (statuses[0], statuses[1].code, statuses[2:]) == (None, 4401, [None])


async def test_disabled_client_ends_the_vehicle(new_car, fleet, operator):
    async with new_car() as car:
        operator.act("clients.Client", "disable", fleet.pk)
        with pytest.raises(CredentialsError):
            await anext(car)


async def test_replaced_vehicle_ends_and_leaves_the_newer_one_alone(new_car, service, subscription):
    statuses = []
    async with new_car() as older, new_car(older.ue_id, on_status=statuses.append) as newer:
        with pytest.raises(Replaced):
            await anext(older)
        with pytest.raises(Replaced):
            await older.send(service, "x")
        await newer.send(service, "x")

    assert statuses == [None]


async def test_what_can_never_work_fails_even_for_one_who_waits(new_car, client_of, new_client, server):
    buses = client_of(new_client("device", "--ids", "bus-*"), wait_for_server=True)
    stranger = Client(Credentials("who", "a secret"), api=server.api, wait_for_server=True)

    with pytest.raises(Problem) as refusal:
        await new_car(client=buses).__aenter__()
    with pytest.raises(CredentialsError, match="does not accept these credentials"):
        await Vehicle("car", stranger).__aenter__()

    assert (refusal.value.status, list(refusal.value.invalid_params)) == (403, ["/ueId"])


async def test_wrong_address_fails_at_once_and_says_why(new_car, client_of, fleet, server):
    for options, cause in (
        ({"api": f"http://127.0.0.1:{free_port()}"}, "Connection refused"),
        ({"link": server.api}, "HTTP 404, not a WebSocket"),
    ):
        with pytest.raises(Unreachable, match=cause):
            await new_car(client=client_of(fleet, patience=1000, **options)).__aenter__()


async def test_bad_frame_harms_only_itself(new_car, service, subscription):
    statuses = []
    async with new_car(on_status=statuses.append) as car:
        for error, call in (
            (Problem, car.send(service, bytes(1024 * 1024))),
            (Problem, car.request("no-such-type")),
            (TypeError, car.send(service, 7)),
            (TypeError, car.send(service, "x", geoid_="typo")),
            (TypeError, car.send_message("car-7", "x")),
            (ValueError, car.move(float("nan"), 0)),
            (ValueError, car.move(1, 1, time=datetime(2030, 1, 1))),  # noqa: DTZ001
        ):
            with pytest.raises(error):
                await call
        await car.send(service, "x")

    assert statuses == [None]


async def test_closing_ends_the_loop_and_the_calls_that_wait(new_car, client_of, fleet, server, closing):
    relay = closing(Relay(server.link))
    async with new_car(client=client_of(fleet, link=relay.url)) as car:
        with relay.outage():
            await until(lambda: not car.connected)
            waiting = asyncio.gather(car.serve(print), car.send("37", "x"), return_exceptions=True)
            await asyncio.sleep(0)
            await car.close()

    served, sent = await waiting
    assert (served, type(sent)) == (None, Closed)
