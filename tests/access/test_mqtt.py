"""Vehicles through a real Mosquitto."""

import contextlib
import os
import re
import signal
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.core.runtime.network import mqtt
from tests.support.markers import all_requests
from tests.support.messaging import FAILURE, Application, ue
from tests.support.mosquitto import KEEP_ALIVE, PASSWORD, Mosquitto, MqttDevice, Watcher
from tests.support.parties import b64, unique
from tests.support.patient import PATIENT
from tests.support.shared import ROOT
from tests.support.waiting import PATIENCE, SEVERAL_STEPS, eventually

pytestmark = pytest.mark.own_server(
    "with_broker", VAE_LINK_REPEAT=SEVERAL_STEPS, VAE_METRICS_TOKEN="scraper", **PATIENT
)

LIMITS = ("max_packet_size 10000", "max_inflight_messages 5", "max_keepalive 10")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with contextlib.closing(Mosquitto(tmp_path_factory.mktemp("broker"), *LIMITS)) as broker:
        yield broker


@pytest.fixture(scope="module")
def with_broker(broker):
    return {"VAE_MQTT_URL": broker.url}


def repeat_until_answered(vehicle, kind, **fields):
    """As a vehicle must: it sends a frame again until that is answered.

    Only the answer to the last try counts, so that none to a slow one is left for the test to find.
    """
    tries = []

    def answered():
        tries.append(unique("try"))
        vehicle.send(kind, id=tries[-1], **fields)
        with contextlib.suppress(TimeoutError):
            while (frame := vehicle.read(2 * len(tries))).get("id") != tries[-1]:
                if frame.get("id") not in tries:
                    vehicle.pushed.append(frame)
            return frame

    return eventually(answered)


@pytest.fixture
def join(server, broker, service, closing):
    def join(ue_id=None, lasting=False, qos=1, **fields):
        vehicle = closing(MqttDevice(broker, ue_id, lasting=lasting, qos=qos))
        assert repeat_until_answered(vehicle, "register", serviceIds=[service], **fields)["type"] == "ack"
        return vehicle

    return join


@pytest.fixture(params=["unwatched", "watched"])
def watcher(request, broker, closing):
    return request.param == "watched" and closing(Watcher(broker))


@pytest.fixture
def reconfigurable(broker):
    yield broker
    broker.restart(*LIMITS)


def is_online(server, vehicle):
    return not server.rows("devices.Device", "pk", ue_id=vehicle.ue_id, link="")


def test_messages_travel_both_ways_and_the_will_ends_presence(
    server, join, app, service, callback, subscription
):
    vehicle = join().move(48.16, 11.56)
    assert vehicle.uplink(service, "up")["type"] == "ack"
    app.send(subscription, "down", ueId=vehicle.ue_id, geoId="qk:1202")
    assert vehicle.texts() == ["down"]
    assert "SUCCESS" in callback.wait_for(2)

    vehicle.vanish()

    server.wait_for("devices.Device", ue_id=vehicle.ue_id, link="")
    app.send(subscription, "held", ueId=vehicle.ue_id)
    assert join(vehicle.ue_id).texts() == ["held"]


def test_frames_that_the_broker_dropped_during_an_absence_are_not_overtaken(
    server, broker, closing, join, app, service, subscription, vehicle
):
    watcher, before = closing(Watcher(broker)), join()  # The watcher keeps the session from ending.
    before.vanish()
    server.wait_for("devices.Device", ue_id=before.ue_id, link="")
    app.send(subscription, "dropped", ueId=before.ue_id)
    watcher.wait_for(b64("dropped"))

    back = closing(MqttDevice(broker, before.ue_id))
    app.send(subscription, "later", ueId=back.ue_id)
    app.send(subscription, "marker", ueId=vehicle.ue_id)
    assert vehicle.texts() == ["marker"]
    back.register(service)

    assert back.texts() == ["dropped"]
    eventually(lambda: back.texts() == ["later"])  # A repeat may come first.


def test_vehicle_that_comes_back_elsewhere_before_any_will_gets_nothing_for_its_old_place(
    join, app, service, subscription, assert_no_downlink
):
    vehicle = join().move(48.86, 2.35)
    app.send(subscription, "old place", geoId="qk:1202200")
    app.send(subscription, "new place", geoId="qk:1202102")
    vehicle.receive(ack=False)  # As if it were lost with the old connection.

    vehicle.register(service).pushed.clear()
    vehicle.round_trip().round_trip().move(52.52, 13.4)

    assert vehicle.texts() == ["new place"]
    assert_no_downlink(vehicle)
    assert not vehicle.round_trip().pushed


def test_one_vehicle_cannot_act_as_another(join, app, service, callback, subscription, assert_no_downlink):
    victim, other = join(), join()
    for topic in (victim.down, "vae/v1/+/down", "#"):
        other.client.subscribe(topic, 1)
    forged = {"type": "uplink", "serviceId": service, "payload": b64("forged")}

    other.publish(forged, victim.up)
    other.publish({"type": "offline"}, victim.up)
    other.publish({"type": "downlink", "id": "d-1"}, victim.down)
    assert other.ask("register", ueId=victim.ue_id)["problem"]["status"] == 403
    other.do("uplink", serviceId=service, payload=b64("own"), ueId=victim.ue_id)

    assert [body["ueId"] for body in callback.wait_for(1)] == [other.ue_id]
    app.send(subscription, "private", ueId=victim.ue_id)
    assert victim.texts() == ["private"]
    assert_no_downlink(other)


def test_identifiers_with_separators_and_wildcards_stay_in_their_topics(
    join, app, subscription, assert_no_downlink
):
    vehicles = [join(ue_id) for ue_id in ("a/b", "+", "#")]
    for vehicle in vehicles:
        app.send(subscription, vehicle.ue_id, ueId=vehicle.ue_id)

    for vehicle in vehicles:
        assert vehicle.texts() == [vehicle.ue_id]
    assert_no_downlink(*vehicles)


@given(st.text(min_size=1, max_size=30).filter(lambda name: "\0" not in name))
def test_any_identifier_is_one_level_with_one_spelling(name):
    assert not set(mqtt.level(name)) & set("/+#$:")
    assert mqtt.name_in(f"vae/v1/{mqtt.level(name)}/up") == name
    assert mqtt.name_in(f"vae/v1/%61{mqtt.level(name)}/up") == ""


def test_token_gives_its_clients_rights_until_it_is_revoked(join, fleet, service):
    vehicle = join(token=fleet.token)

    fleet.oauth("revoke", token=fleet.token)

    assert vehicle.read() == {"type": "closed", "code": 4401, "reason": "The token was revoked."}
    assert vehicle.uplink(service, "x")["problem"]["status"] == 401


def test_the_documented_commands_act_as_a_vehicle(broker, join, app, callback):
    join()  # The server is at the broker.
    subscription = app.subscribe("37", callback.uri)
    app.send(subscription, "Ice ahead", ueId="car-7", receptionRepReq=False)
    commands = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/vehicles/mqtt.md").read_text(), re.DOTALL)[1]
    commands = commands.replace("1883", f"{broker.port} -k {KEEP_ALIVE}").replace("car-secret", PASSWORD)

    with subprocess.Popen(
        ["bash", "-ec", commands], stdout=subprocess.PIPE, text=True, process_group=0
    ) as shell:
        try:
            assert callback.texts(1) == ["Pothole"]
            assert any(b64("Ice ahead") in shell.stdout.readline() for _ in range(3))
        finally:
            os.killpg(shell.pid, signal.SIGTERM)


@pytest.mark.any_mode
class TestTooLarge:
    def test_that_delivery_fails_with_its_cause_and_the_others_flow(
        self, server, join, app, callback, subscription
    ):
        vehicle = join()

        app.send(subscription, "x" * 20_000, ueId=vehicle.ue_id)
        app.send(subscription, "small", ueId=vehicle.ue_id, receptionRepReq=False)

        assert (vehicle.texts(), callback.wait_for(1)) == (["small"], ["FAIL"])
        server.wait_for("devices.Delivery", reason__contains="broker's limit of 10000 bytes")

    def test_rest_of_a_group_still_gets_it(self, server, operator, join, vehicle, app, subscription):
        behind_broker = join()
        group = operator.set_group(unique("group"), [behind_broker.ue_id, vehicle.ue_id])

        for text in ("x" * 20_000, "small"):
            app.send(subscription, text, groupId=group)

        assert (vehicle.texts(2), behind_broker.texts()) == (["x" * 20_000, "small"], ["small"])
        server.wait_for("devices.Receipt", ue_id=behind_broker.ue_id, refusal__contains="limit")

    def test_one_such_segment_fails_its_message(self, join, app, callback):
        vehicle, sender = join(maxSegmentSize=6000), Application(app, callback)

        sender.send(ue(vehicle), "a" * 6000 + '"' * 6000, delivStReqInd=True)  # JSON doubles the second.

        [report] = callback.wait_for(1)
        assert (report["delivSt"], "broker's limit" in report["failureCause"]) == (FAILURE, True)

    def test_error_is_cut_down_to_fit(self, join):
        vehicle = join()

        vehicle.send("unknown", id="i" * 9800)

        assert vehicle.read()["problem"]["status"] == 400


@pytest.mark.any_mode
def test_delivery_that_the_acl_denies_fails_with_its_cause(server, broker, join, app, callback, subscription):
    vehicle = join()
    broker.reload(*LIMITS, denied=[vehicle.down])

    app.send(subscription, "denied", ueId=vehicle.ue_id)

    assert callback.wait_for(1) == ["FAIL"]
    server.wait_for("devices.Delivery", reason__contains="Not authorized")


class TestWill:
    def test_late_one_of_an_old_connection_leaves_the_new_session(
        self, server, watcher, join, app, subscription
    ):
        old = join()
        new = join(old.ue_id)

        old.vanish()

        assert new.pinged.wait(PATIENCE)
        app.send(subscription, "after", ueId=new.ue_id)
        assert new.receive(ack=False)["payload"] == b64("after")
        assert is_online(server, new)  # Though it has said nothing since.

    def test_vehicle_that_was_wrongly_taken_offline_gets_downlinks_and_is_online_again(
        self, server, broker, watcher, join, closing, app, subscription
    ):
        new = join()

        closing(MqttDevice(broker, new.ue_id)).vanish()  # A connection that never registered.

        eventually(lambda: not is_online(server, new))
        app.send(subscription, "after", ueId=new.ue_id)
        assert new.texts() == ["after"]
        eventually(lambda: is_online(server, new))

    @pytest.mark.parametrize("lasting", [False, True])
    def test_true_one_takes_it_offline_and_what_is_sent_meanwhile_waits(
        self, server, watcher, join, app, subscription, lasting
    ):
        vehicle = join(lasting=lasting)

        vehicle.vanish()

        eventually(lambda: not is_online(server, vehicle))
        app.send(subscription, "held", ueId=vehicle.ue_id)
        assert join(vehicle.ue_id).texts() == ["held"]

    @pytest.mark.any_mode
    def test_true_one_takes_a_watched_vehicle_offline_that_registered_twice(
        self, server, broker, join, closing, service
    ):
        closing(Watcher(broker))
        vehicle = join().register(service)

        vehicle.vanish()

        eventually(lambda: not is_online(server, vehicle))


@pytest.mark.parametrize(("spelling", "right"), [("tel:123", "tel%3A123"), ("a%2fb", "a%2Fb")])
def test_another_spelling_is_told_to_the_vehicle_and_the_operator(
    server, broker, join, closing, spelling, right
):
    join()  # The server is at the broker.

    problem = closing(MqttDevice(broker, spelling=spelling)).ask("register")["problem"]

    assert (problem["status"], f"vae/v1/{right}/up" in problem["detail"]) == (400, True)
    assert f"vae/v1/{spelling}/up" in server.log.read_text()
    assert not server.rows("devices.Device", "pk", ue_id="tel:123")


@pytest.mark.any_mode
@pytest.mark.parametrize(
    ("fault", "cause"), [("down", "The connection|Cannot connect"), ("silent", "The broker does not answer")]
)
def test_lost_broker_is_loud_until_it_is_back(server, broker, operator, closing, fault, cause):
    names = ("MQTT gateway", "MQTT vehicles")
    scraper = closing(server.http(headers={"Authorization": "Bearer scraper"}))
    if not server.rows("outbox.Remote", "pk", kind="n3g"):
        server.vae("addgateway", "n3g")

    def are_up(count):
        metrics = scraper.get("/metrics").text
        return all(f'vae_processes{{role="{name}"}} {count}' in metrics for name in names)

    eventually(lambda: are_up(1))

    with getattr(broker, fault)():
        eventually(lambda: are_up(0))
        answer, dashboard = server.get("/readyz"), operator.read("")

    assert (answer.status_code, ", ".join(names) in answer.json()["detail"]) == (503, True)
    assert all(re.search(f"{name} ({cause})", dashboard) for name in names)
    eventually(lambda: are_up(1) and server.get("/readyz").status_code == 200)


@pytest.mark.any_mode
def test_acl_without_the_links_own_topic_is_named(server, reconfigurable):
    reconfigurable.restart(*LIMITS, denied=["vae/v1-links/+"])

    server.wait_for("runtime.Heartbeat", problem__contains="vae/v1-links/")


def test_vehicle_keeps_its_place_and_what_it_accepts_when_its_link_is_restarted(
    server, join, app, service, callback, subscription
):
    callback.answer = lambda request: 400
    vehicle = join(accepts=["undelivered"]).park(48.16, 11.56)

    os.kill(server.main.role_pid("link"), signal.SIGTERM)

    assert vehicle.pinged.wait(PATIENCE)  # The next one has taken it over.
    repeat_until_answered(vehicle, "uplink", serviceId=service, payload=b64("refused"), msgId="7")
    told = vehicle.receive()
    assert (told["type"], told["msgId"]) == ("undelivered", "7")
    app.send(subscription, "parked", geoId="qk:1202")
    assert vehicle.texts() == ["parked"]


def test_broker_restart_loses_nothing_that_was_acknowledged(
    broker, join, app, service, callback, subscription
):
    callback.answer = lambda request: 503
    vehicle = join()
    vehicle.uplink(service, "acknowledged")
    vehicle.subscribed.clear()

    broker.close()
    app.send(subscription, "meanwhile", ueId=vehicle.ue_id, receptionRepReq=False)
    callback.answer = lambda request: 204
    broker.start()

    assert vehicle.subscribed.wait(30)
    repeat_until_answered(vehicle, "register", serviceIds=[service])
    assert (vehicle.texts(), callback.texts(1)) == (["meanwhile"], ["acknowledged"])


@pytest.mark.parametrize(
    ("lines", "qos"),
    [((), 1), pytest.param(("retain_available false", "max_qos 0"), 0, marks=pytest.mark.any_mode)],
)
def test_two_links_share_the_vehicles_with_no_duplicate(
    server, reconfigurable, join, app, service, callback, subscription, lines, qos
):
    reconfigurable.restart(*LIMITS, *lines)
    vehicles = [join(qos=qos, accepts=["undelivered"]) for _ in range(20)]
    ids = [vehicle.ue_id for vehicle in vehicles]

    def holders():
        return len({row["link"] for row in server.rows("devices.Device", "link", ue_id__in=ids)})

    def round_trip(text):
        for vehicle in vehicles:
            assert vehicle.uplink(service, text)["type"] == "ack"
            app.send(subscription, text, ueId=vehicle.ue_id, receptionRepReq=False)
            assert vehicle.texts() == [text]
            vehicle.move(1, 1)  # Its answer comes after the acknowledgement is stored.

    server.start_more("link")
    eventually(lambda: holders() == 2)
    round_trip("two")
    os.kill(server.others[-1].role_pid("link"), signal.SIGKILL)
    server.others[-1].stop()
    eventually(lambda: holders() == 1)
    round_trip("one")  # None of them has registered again.

    assert server.rows("devices.Device", "accepts", ue_id__in=ids) == [{"accepts": ["undelivered"]}] * 20
    assert sorted((each.body["ueId"], each.text) for each in all_requests(server, callback)) == sorted(
        (ue_id, text) for ue_id in ids for text in ("one", "two")
    )


def test_frames_and_the_will_may_end_in_nuls(join):
    vehicle = join()

    vehicle.publish(b'{"type":"position","id":"c","lat":1,"lon":2}\0')
    assert vehicle.read() == {"type": "ack", "id": "c"}

    vehicle.pinged.clear()
    vehicle.publish(b'{"type":"offline"}\0\0\0')
    assert vehicle.pinged.wait(PATIENCE)
