"""The MQTT gateway beside a real Mosquitto that has limits, and that an operator watches."""

import asyncio
import json
import subprocess
from contextlib import closing as closed

import pytest

from apps.core.runtime.processes import heartbeats
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.bearers import Broken
from apps.msgin5g.gateways.models import Parcel
from apps.msgin5g.gateways.mqtt import MqttBearer
from tests.support.messaging import FAILURE, SUCCESS, ue
from tests.support.mosquitto import PASSWORD, Mosquitto, MqttDevice, Watcher
from tests.support.mqtt_relay import PUBACK, MqttRelay, kind, with_reason
from tests.support.parties import unique
from tests.support.waiting import PATIENCE, eventually

# test_repeats.py and test_gateways.py run its queries in both modes.
pytestmark = [
    pytest.mark.own_server("through_relay"),
    pytest.mark.usefixtures("gateway"),
    pytest.mark.any_mode,
]

LIMITS = ("max_packet_size 10000", "max_inflight_messages 5")
NO_LOG = "log_dest stderr"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with closed(Mosquitto(tmp_path_factory.mktemp("broker"), *LIMITS)) as broker:
        yield broker


@pytest.fixture(scope="module")
def relay(broker):
    with closed(MqttRelay(broker)) as relay:
        yield relay


@pytest.fixture(scope="module")
def through_relay(relay):
    return {"VAE_N3G_MQTT_URL": relay.url}


@pytest.fixture(scope="module")
def gateway(module_server, broker, tmp_path_factory):
    module_server.vae("addgateway", "n3g")
    devices = tmp_path_factory.mktemp("devices") / "devices.csv"
    devices.write_text("ueId,gateway\n" + "".join(f"{ue_id},mqtt\n" for ue_id in broker.unused))
    module_server.vae("importdevices", devices)
    module_server.wait_for("runtime.Heartbeat", role="MQTT gateway", problem="")


@pytest.fixture
def ue_id(broker):
    return broker.unused.pop()


@pytest.fixture
def come(broker, closing, ue_id):
    return lambda **options: closing(MqttDevice(broker, ue_id, "msgin5g", will=False, **options))


@pytest.fixture
def watcher(broker, closing):
    return closing(Watcher(broker))


@pytest.fixture
def store(billing, ue_id, watcher):
    """Sends messages, and returns once the broker has acknowledged each, for the watcher's sake."""

    def store(count, **more):
        texts = [unique("stored") for _ in range(count)]
        for text in texts:
            billing.send(ue(ue_id), text, stoAndFwInd=True, **more)
        watcher.wait_for(texts[-1])
        return texts

    return store


def until(device, last):
    """The payloads that it gets before this one."""
    return list(iter(lambda: device.read()["payload"], last))


def all_it_gets(billing, device):
    billing.send(ue(device), marker := unique("marker"))
    return until(device, marker)


@pytest.fixture(scope="class")
def without_log(module_server, broker):
    restart(module_server, broker, NO_LOG)
    yield
    restart(module_server, broker)


def restart(server, broker, *lines):
    broker.close()
    eventually(lambda: "MQTT gateway" in server.get("/readyz").json().get("detail", ""))
    broker.restart(*LIMITS, *lines)
    eventually(lambda: server.get("/readyz").status_code == 200)


class TestWatched:
    @pytest.mark.parametrize("asked", [False, True])
    def test_stored_messages_arrive_once_and_in_order_when_the_device_comes(
        self, billing, store, come, asked
    ):
        texts = store(3, delivStReqInd=asked)

        assert all_it_gets(billing, come()) == texts

    def test_plain_mosquitto_sub_gets_them(self, broker, store, ue_id):
        texts = store(3)
        login = f"-h 127.0.0.1 -p {broker.port} -u {ue_id} -P {PASSWORD}"

        command = f"mosquitto_sub {login} -t msgin5g/v1/{ue_id}/down -C 3"
        printed = subprocess.check_output(command.split(), timeout=PATIENCE)

        assert [json.loads(line)["payload"] for line in printed.splitlines()] == texts

    def test_they_arrive_though_the_watcher_has_left(self, watcher, store, come):
        texts = store(2)
        watcher.close()

        assert until(come(), texts[1]) == texts[:1]

    def test_device_that_was_there_gets_no_copy_when_it_returns(self, server, billing, store, come):
        device = come()
        texts = store(2)
        assert until(device, texts[1]) == texts[:1]
        eventually(lambda: len(server.rows("gateways.Parcel", "pk", ue_id=device.ue_id, stage="done")) == 2)
        device.close()

        assert all_it_gets(billing, come()) == []

    @pytest.mark.parametrize("lasting", [False, True])
    def test_device_that_has_left_gets_them_when_it_returns(self, billing, store, come, lasting):
        come(lasting=lasting).close()
        texts = store(2)

        received = all_it_gets(billing, come(lasting=lasting))

        assert received == texts * (2 if lasting else 1)  # The broker's own copies come first.


@pytest.mark.parametrize("last_level", ["down", "#"])
def test_watcher_of_one_device_does_not_take_its_messages(
    server, broker, billing, closing, come, ue_id, last_level
):
    billing.send(ue(ue_id), "before", stoAndFwInd=True)
    watcher = closing(Watcher(broker, f"msgin5g/v1/{ue_id}/{last_level}"))
    billing.send(ue(ue_id), "during", stoAndFwInd=True)
    watcher.wait_for("during")
    eventually(lambda: not server.rows("gateways.Parcel", "pk", ue_id=ue_id, stage="waiting"))

    assert all_it_gets(billing, come()) == ["before", "during"]


@pytest.mark.usefixtures("without_log")
class TestWatchedWithoutTheBrokersLog:
    def test_stored_messages_are_repeated_in_order(self, store, come):
        texts = store(3)

        assert until(come(), texts[2]) == texts[:2]

    def test_new_message_does_not_overtake_them(self, billing, store, come):
        texts = store(2)

        assert all_it_gets(billing, come())[:2] == texts

    def test_report_ends_the_repeats_though_none_was_asked_for(self, server, billing, store, come):
        device = come()
        store(1)

        device.publish({"msgId": device.read()["msgId"], "delivSt": SUCCESS})

        server.wait_for("gateways.Parcel", ue_id=device.ue_id, stage="done")

    def test_nothing_is_repeated_once_nobody_watches(self, server, billing, come, ue_id):
        device = come()
        billing.send(ue(device), "once")
        server.wait_for("gateways.Parcel", ue_id=ue_id, stage="done")

        assert all_it_gets(billing, device) == ["once"]


def test_with_repeat_off_a_puback_is_taken_at_its_word(broker, watcher, settings, ue_id):
    settings.VAE_N3G_MQTT_URL = f"{broker.url}?repeat=off"
    stored = []

    class Bearer(MqttBearer):
        async def store(self, work, *arguments):
            stored.append(work)

    async def send():
        await (bearer := Bearer()).open()
        await bearer.send(Parcel(ue_id=ue_id, document={}))
        await bearer.close()

    asyncio.run(send())

    assert stored[-1] is parcels.handed_on


def test_heartbeat_names_a_silent_broker_through_each_new_attempt(broker, settings, monkeypatch):
    settings.VAE_N3G_MQTT_URL = broker.url
    monkeypatch.setattr("apps.msgin5g.gateways.mqtt.PATIENCE", 0.2)
    monkeypatch.setattr(heartbeats, "INTERVAL", 0.1)
    reported = []

    class Bearer(MqttBearer):
        async def store(self, work, *arguments):
            reported.append((work, *arguments))

    async def attempt(bearer):
        with pytest.raises(Broken):
            await bearer.open()
        await bearer.close()

    with broker.silent():
        asyncio.run(attempt(bearer := Bearer()))
        asyncio.run(attempt(bearer))

    assert reported[2:] == [(heartbeats.report, "MQTT gateway", "The broker does not answer")] * 2


def test_message_that_the_broker_hangs_up_for_fails_alone(relay, billing, come):
    device = come()
    relay.to_broker = lambda packet: None if b"forbidden" in packet else packet

    billing.send(ue(device), "forbidden", delivStReqInd=True)

    assert all_it_gets(billing, device) == []
    relay.reset()
    [report] = billing.receiver.wait_for(1)
    assert (report["delivSt"], "ends the connection" in report["failureCause"]) == (FAILURE, True)


def test_exceeded_quota_is_a_passing_fault(server, relay, billing, come, ue_id):
    relay.to_client = lambda packet: with_reason(packet, 0x97) if kind(packet) == PUBACK else packet
    try:
        billing.send(ue(ue_id), "later", delivStReqInd=True)
        server.wait_for("gateways.Parcel", ue_id=ue_id, stage="waiting", problem__contains="Quota exceeded")
    finally:
        relay.reset()

    assert come().read()["payload"] == "later"


def test_message_too_large_for_the_broker_fails_alone(billing, come):
    device = come()

    billing.send(ue(device), "x" * 20_000, delivStReqInd=True)

    assert all_it_gets(billing, device) == []
    [report] = billing.receiver.wait_for(1)
    assert (report["delivSt"], "limit of 10000 bytes" in report["failureCause"]) == (FAILURE, True)


def test_another_spelling_is_told_to_the_device_and_the_operator(server, come):
    device = come(spelling="tel:123")

    device.publish({"msgId": "7", "payload": "42"})

    report = device.read()
    assert (report["msgId"], report["delivSt"]) == ("7", FAILURE)
    assert "msgin5g/v1/tel%3A123/up" in report["failureCause"]
    assert "msgin5g/v1/tel:123/up" in server.log.read_text()


def test_without_qos_1_stored_messages_arrive_and_the_device_can_answer(
    server, broker, billing, come, ue_id, closing
):
    restart(server, broker, "max_qos 0")
    watcher = closing(Watcher(broker))
    billing.send(ue(ue_id), "stored", stoAndFwInd=True)
    watcher.wait_for("stored")  # At QoS 0 it counts as sent before the broker has it.
    server.wait_for("gateways.Parcel", ue_id=ue_id, stage="sent")
    device = come(qos=0)
    assert all_it_gets(billing, device) == ["stored"]

    device.publish("42")

    assert billing.payloads() == ["42"]
