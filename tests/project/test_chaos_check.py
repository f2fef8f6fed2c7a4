"""The chaos run's check must be able to fail."""

import asyncio
import contextlib
import json
import os
import random
import socket
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from benchmarks import load
from benchmarks.chaos import bulk, jam, noise, road, vehicles
from benchmarks.chaos.__main__ import keep_logs
from benchmarks.chaos.course import Course, limit_for
from benchmarks.chaos.flood import Flood
from benchmarks.chaos.ledger import Ledger
from benchmarks.chaos.network import ports_of
from benchmarks.chaos.parties import World
from benchmarks.stage import until
from tests.support.parties import b64
from tests.support.relay import Relay
from vaeclient import Credentials

pytestmark = pytest.mark.any_mode

STREAM = ("downlink", "car-1")


def ledger_with(*arrivals):
    ledger = Ledger()
    for number in range(3):
        ledger.accept(STREAM, number)
    for number in arrivals:
        ledger.arrive(STREAM, number)
    return ledger


def test_repeats_are_counted_and_are_no_fault():
    ledger = ledger_with(0, 1, 0, 2)

    assert (ledger.missing(), ledger.disorder(), ledger.duplicates) == ([], [], {"downlink": 1})


def test_dropped_message_is_found_unless_it_was_reported_as_failed():
    ledger = ledger_with(0, 2)
    ledger.expect_report("uri", STREAM, 1)

    assert len(ledger.missing()) == 2
    ledger.report("uri", "SUCCESS")
    assert ledger.missing() == [
        "downlink of car-1: number 1 was acknowledged, and neither arrived nor failed"
    ]
    ledger.fail(STREAM, 1)
    assert ledger.missing() == []


def test_swapped_messages_are_found():
    assert ledger_with(0, 2, 1).disorder() == ["downlink of car-1: number 2 arrived before 1"]


def test_message_that_a_passing_fault_made_fail_is_found():
    ledger = ledger_with(0, 2)
    ledger.expect_report("uri", STREAM, 1)
    ledger.report("uri", "FAIL")

    assert ledger.given_up() == ["downlink of car-1: number 1 was reported as failed"]


def test_configuration_may_skip_a_version_but_not_go_back_or_miss_the_last():
    ledger = ledger_with()

    ledger.supersede(STREAM, 1)
    assert (len(ledger.missing()), ledger.disorder()) == (1, [])
    ledger.supersede(STREAM, 2)
    ledger.supersede(STREAM, 0)
    assert (ledger.missing(), ledger.disorder()) == ([], ["downlink of car-1: version 0 came after 2"])


def test_request_without_a_result_or_with_a_failure_is_found():
    ledger = Ledger()
    ledger.requests["/a"] = 2
    ledger.results["/a"]["msg_1"] = "FAIL"

    assert ledger.missing() == ["/a had 2 requests and 1 results"]
    assert ledger.given_up() == ["/a was reported as failed"]


def test_failure_is_found_if_it_overtakes_the_201_or_follows_a_success():
    ledger = ledger_with(0, 1, 2)
    ledger.report("early", "FAIL")
    ledger.expect_report("early", STREAM, 0)
    ledger.expect_report("late", STREAM, 1)
    for result in ("SUCCESS", "FAIL", "SUCCESS"):
        ledger.report("late", result)

    assert ledger.given_up() == [
        "downlink of car-1: number 0 was reported as failed",
        "late was reported as failed",
    ]


def test_success_of_a_downlink_that_has_not_arrived_is_found():
    ledger = ledger_with(0)
    for number in range(2):
        ledger.expect_report(f"/{number}", STREAM, number)
        ledger.report(f"/{number}", "SUCCESS")

    assert ledger.false_reports() == [
        "downlink of car-1: number 1 was reported as a success, and had not arrived"
    ]


def test_recovery_waits_for_a_new_message_on_every_stream():
    ledger, other = ledger_with(0, 1), ("uplink", "car-1")
    ledger.open(other)
    ledger.fault_ended()

    ledger.arrive(other, 0)
    ledger.accept(other, 0)
    ledger.arrive(STREAM, 2)
    ledger.accept(STREAM, 3)
    assert ledger.recovery() is None
    ledger.arrive(STREAM, 3)
    assert ledger.recovery() > 0


def test_every_kill_has_five_seconds():
    assert [limit_for(name) for name in ("kill -9 everything", "kill -9 web under full load")] == [5, 5]


def test_201_without_a_row_is_found():
    flood = Flood()
    flood.accepted = {"a", "b"}

    assert flood.missing(["b", "c"]) == ["Delivery a got a 201, and has no row"]


@pytest.fixture
def world():
    return World([(1, 2)], dict.fromkeys(["app", "device"], Credentials("id", "secret")), {})


def notify(world, body, link=""):
    receiver = bulk.Receiver(world)
    receiver.connection_made(Mock())
    receiver.data_received(load.post("/", body).replace(b"Host", f"Link: <{link}>\r\nHost".encode()))


@pytest.mark.parametrize(("drop", "mood"), [({bulk.UP}, ""), (set(), "404"), (set(), "reset")])
def test_bulk_uplink_that_the_receiver_did_not_take_is_found(world, drop, mood):
    world.to_drop, world.mood = set(drop), mood
    for number in range(2):
        world.ledger.accept((bulk.UP, "car"), number)
        notify(world, {"ueId": "car", "payload": bulk.payload(number)})
        world.mood = ""

    assert world.ledger.missing() == [
        "bulk uplink of car: number 0 was acknowledged, and neither arrived nor failed"
    ]


def test_bulk_downlinks_that_are_swapped_unreported_or_failed_are_found(world):
    vehicle, ledger = bulk.BulkVehicle(world, "car", "/", 1), world.ledger
    for number in range(3):
        ledger.expect_report(f"/{number}", (bulk.DOWN, "car"), number)
        ledger.accept((bulk.DOWN, "car"), number)

    for number in (0, 2, 1):
        vehicle.record({"type": "downlink", "payload": bulk.payload(number)})
    notify(world, "SUCCESS", "/0")
    notify(world, "FAIL", "/1")

    assert ledger.disorder() == ["bulk downlink of car: number 2 arrived before 1"]
    assert ledger.missing() == ["No reception report for /2"]
    assert ledger.given_up() == ["bulk downlink of car: number 1 was reported as failed"]


def test_bulk_stream_stops_while_its_window_has_not_arrived(world):
    async def acknowledged(number):
        return True

    async def scenario():
        sending = asyncio.create_task(
            bulk.BulkVehicle(world, "car", "/", 1).stream(STREAM, acknowledged, 1e6)
        )
        await until(lambda: world.ledger.total >= bulk.WINDOW, 5)
        await asyncio.sleep(0.02)
        sending.cancel()

    asyncio.run(scenario())

    assert world.ledger.total == bulk.WINDOW


async def at_once(*_):
    await asyncio.sleep(0)


def run_until(condition, *jobs):
    async def scenario():
        running = asyncio.gather(*jobs)
        await until(lambda: running.done() or condition(), 30)
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running

    asyncio.run(scenario())


@pytest.fixture
def driver(world):
    """The server acknowledges all that it sends, and names a hazard's URI after its number."""

    async def post(_, body):
        return f"/{bulk.number_in(body)}", None

    driver = road.Driver(world, "car", road.Road(world))
    world.post, world.deliveries, driver._insist = post, "/", at_once
    driver.ready.set()
    return driver


def test_entered_hazard_that_does_not_arrive_is_found(world, driver):
    run_until(lambda: world.ledger.total, driver.send())

    assert world.ledger.missing() == [
        "hazard of car: number 0 was acknowledged, and neither arrived nor failed"
    ]
    driver._record({"payload": b64(0)})
    assert world.ledger.missing() == ["No reception report for the hazard /0"]
    world.ledger.report("/0", "SUCCESS")
    assert (world.ledger.missing(), world.ledger.false_reports(), world.complaints) == ([], [], [])


@pytest.mark.parametrize("number", [road.DECOY, 1])
def test_hazard_that_arrives_without_an_entry_is_found(world, driver, number):
    run_until(lambda: world.ledger.total, driver.send())

    driver._record({"payload": b64(number)})

    assert world.complaints == [f"car got hazard {number}, which it had not entered"]


def test_false_report_of_a_hazard_is_found(world, driver):
    run_until(lambda: world.ledger.total, driver.send())
    driver._record({"payload": b64(0)})

    world.ledger.report("/0", "FAIL")
    world.ledger.report(f"/{road.DECOY}", "SUCCESS")

    assert world.ledger.false_reports() == [
        "The hazard /0 was reported as FAIL, and a vehicle got it",
        "The hazard /-1 was reported as SUCCESS, and no vehicle got it",
    ]


@pytest.fixture
def crowd(world):
    crowd = jam.Crowd(world, 2)
    crowd._insist = at_once
    crowd.ready.set()
    return crowd


def test_relayed_denm_that_misses_one_of_the_crowd_is_found(world, crowd):
    run_until(lambda: world.ledger.total, crowd.send())
    [denm] = crowd.denms

    crowd.neighbours[0].record({"serviceId": jam.DENM, "payload": denm})
    crowd.neighbours[1].record({"serviceId": jam.CAM, "payload": denm})

    assert world.ledger.missing() == [
        "relayed denm of jam-1: number 0 was acknowledged, and neither arrived nor failed"
    ]


def test_denm_that_nobody_sent_or_that_returns_to_its_sender_is_found(world, crowd):
    crowd.neighbours[0].record({"serviceId": jam.DENM, "payload": "AQID"})
    crowd._record({})

    assert world.complaints == ["jam-0 got a DENM that nobody sent", "The sender of the DENMs got {}"]


def test_jam_in_which_nothing_is_relayed_is_found(world, crowd, monkeypatch):
    monkeypatch.setattr(jam, "JAM_SECONDS", 0)

    asyncio.run(crowd.jam())

    assert world.complaints == ["No CAM was relayed in the jam"]


@pytest.fixture
def tenant(world):
    world.ledger.copies.subscriptions = {"/a", "/b"}
    return noise.NoisyTenant(world, 2)


def forward(tenant, number, subscription):
    body = {"ueId": "noisy-0", "payload": bulk.payload(number), "resourceUri": subscription}
    tenant.notified(json.dumps(body))


def test_noisy_uplink_that_misses_one_subscription_is_found(world, tenant):
    forward(tenant, 0, "/a")
    forward(tenant, 0, "/b")
    for number in range(3):
        tenant.vehicles[0].answered({"type": "ack", "id": f"u-{number}"})
    forward(tenant, 1, "/a")
    forward(tenant, 1, "/a")

    assert world.ledger.missing() == [
        "uplink of noisy-0: number 1 was acknowledged, and did not reach 1 of its subscriptions",
        "uplink of noisy-0: number 2 was acknowledged, and did not reach 2 of its subscriptions",
    ]


def test_uplink_that_was_refused_as_too_much_need_not_arrive_and_must_not(world, tenant):
    refusal = {"type": "error", "problem": {"status": 503, "cause": "NF_CONGESTION"}, "retryAfter": 1}
    vehicle = tenant.vehicles[0]
    vehicle.answered(refusal | {"id": "u-0"})  # An outage may have hidden that it was stored.
    vehicle.refusals_are_final = True
    for name in ("u-1", "u-2"):
        vehicle.answered(refusal | {"id": name})

    for number in (0, 1):
        forward(tenant, number, "/a")

    assert (world.ledger.missing(), world.complaints) == ([], [])
    assert world.ledger.false_reports() == ["uplink of noisy-0: number 1 was refused, and arrived"]


def test_burst_that_gets_another_error_or_no_answer_is_found(world, tenant, monkeypatch):
    monkeypatch.setattr(noise, "PATIENCE", 0)
    vehicle = tenant.vehicles[0]
    vehicle.socket.connection_made(Mock())
    vehicle.ready.set()

    vehicle.answered(error := {"type": "error", "id": "u-9", "problem": {"status": 500}})
    asyncio.run(vehicle.burst(2))

    assert world.complaints == [f"noisy-0 was answered {error}", "noisy-0 got no answer to a burst of 2"]


def test_stalled_stream_says_what_it_waits_for(world):
    vehicle, zone, uplink = vehicles.Traffic(world, "car-1"), ("zone", "car-1"), ("uplink", "car-1")
    vehicle._insist, world.turns[zone] = at_once, ["entry", "exit", "entry"]
    world.ledger.accept(STREAM, 4)

    run_until(lambda: world.awaited, vehicle._cross(0))

    assert world.stalls([STREAM, uplink, zone]) == [
        "downlink of car-1 waits for the arrival of number 4, which was acknowledged",
        "uplink of car-1 waits for number 0 to be acknowledged",
        "zone of car-1 waits for its entry, crossing 1: the application server was told of 3 crossings, "
        "and the last zone frame had active=False",
    ]


def test_logs_are_kept_without_being_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "server.log").write_text("Traceback\n")

    assert keep_logs(tmp_path, None).read_text() == "==> server.log <==\nTraceback\n"


def test_run_that_does_not_reach_its_count_fails_after_every_fault(world, monkeypatch):
    monkeypatch.setattr("benchmarks.chaos.course.LONGEST_CALM", 0)
    chance = random.Random(1)
    chance.uniform = lambda *_: 0
    course = Course(world, chance, messages=5, rate=1e9)

    asyncio.run(course.run([(name, lambda *_: asyncio.sleep(0)) for name in "ab"]))

    assert (course.recoveries.keys(), world.complaints) == ({"a", "b"}, ["Only 0 of 5 were acknowledged"])


def test_mqtt_vehicle_repeats_its_register_while_downlinks_keep_coming(world, monkeypatch):
    monkeypatch.setattr(vehicles, "MQTT_PATIENCE", 0.05)
    vehicle = vehicles.MqttVehicle(world, "car", 1)
    client = vehicle.client = Mock()
    downlink = SimpleNamespace(payload=json.dumps({"type": "downlink", "id": "d-1", "payload": "MA=="}))

    def has_registered_twice():
        client.on_message(None, None, downlink)
        return sum('"register"' in call.args[1] for call in client.publish.call_args_list) >= 2

    async def scenario():
        connection = asyncio.create_task(vehicle.stay_connected())
        await asyncio.sleep(0)
        await until(has_registered_twice, 5)
        connection.cancel()

    asyncio.run(scenario())


def test_partition_holds_up_only_the_chosen_clients_until_it_is_healed():
    with contextlib.ExitStack() as stack:
        service = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        service.settimeout(5)
        relay = stack.enter_context(contextlib.closing(Relay(f"tcp://127.0.0.1:{service.getsockname()[1]}")))

        def connect():
            near = stack.enter_context(socket.create_connection(("127.0.0.1", relay.port)))
            far = stack.enter_context(service.accept()[0])
            near.sendall(b"0")
            assert far.recv(1) == b"0"
            return near, far

        (cut, cut_far), (other, other_far) = connect(), connect()
        assert cut.getsockname()[1] in ports_of([os.getpid()])

        with relay.partition(lambda: {cut.getsockname()[1]}):
            cut.sendall(b"1")
            other.sendall(b"2")
            assert other_far.recv(1) == b"2"
            cut_far.settimeout(0.05)
            with pytest.raises(TimeoutError):
                cut_far.recv(1)

        cut_far.settimeout(5)
        assert cut_far.recv(1) == b"1"
