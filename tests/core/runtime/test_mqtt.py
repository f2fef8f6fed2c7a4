"""Our MQTT client against a real Mosquitto, through a relay that sees each packet."""

import asyncio
import contextlib
import os
import resource

import pytest
import trustme
import uvloop
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.properties import VariableByteIntegers

from apps.core.runtime.network import mqtt, mqtt_log
from apps.core.runtime.network.mqtt_connection import Packet
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_relay import CONNACK, DISCONNECT, PINGREQ, PUBACK, PUBLISH, SUBSCRIBE, MqttRelay, kind
from tests.support.waiting import PATIENCE

pytestmark = pytest.mark.any_mode

TOPIC = "vae/v1-links/test"
DOWN = "vae/v1/car-7/down"
TOO_LARGE = 0x95


class Client:
    def __init__(self, url):
        self.problems, self.received = [], []
        self.broker = mqtt.Broker(url, "test", [TOPIC], self._received, self._changed)

    def _received(self, message):
        self.received.append(message.payload)
        message.acknowledge()

    def _changed(self):
        self.problems.append(self.broker.problem)

    async def until(self, probe):
        while not probe():  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    async def connected(self):
        await self.until(lambda: not self.broker.problem)

    def publish(self, payload, topic=TOPIC):
        taken = asyncio.get_running_loop().create_future()
        self.broker.publish(topic, payload, taken.set_result)
        return taken


@pytest.fixture
def broker(tmp_path, closing):
    return closing(Mosquitto(tmp_path))


@pytest.fixture
def relay(broker, closing):
    return closing(MqttRelay(broker))


@pytest.fixture
def run(relay):
    async def main(scenario, url):
        client = Client(url)
        client.broker.start()
        try:
            await asyncio.wait_for(scenario(client), PATIENCE)
        finally:
            await client.broker.stop()

    return lambda scenario, url=relay.url: uvloop.run(main(scenario, url))


def test_packet_of_exactly_the_maximum_size_is_sent_and_a_larger_one_is_not(broker, run):
    broker.restart("max_packet_size 10000")
    most = 10000 - len(TOPIC) - 8  # Fixed header 3, topic length 2, packet identifier 2, properties 1.

    async def scenario(client):
        await client.connected()
        reasons = await asyncio.gather(*(client.publish(b"x" * size) for size in (most + 1, most)))
        assert (reasons, client.problems) == ([TOO_LARGE, 0], [""])

    run(scenario)


def test_payload_over_a_limit_that_connack_does_not_name_fails_alone(broker, run):
    broker.restart("message_size_limit 100")

    async def scenario(client):
        await client.connected()
        reasons = await asyncio.gather(client.publish(b"x" * 101), client.publish(b"small"))
        assert (reasons, client.problems) == ([TOO_LARGE, 0], [""])

    run(scenario)


def test_packet_that_the_broker_disconnects_for_is_not_sent_again(broker, relay, run):
    broker.restart("max_packet_size 1000")
    no_limits = bytes([CONNACK << 4, 3, 0, 0, 0])
    relay.to_client = lambda packet: no_limits if kind(packet) == CONNACK else packet

    async def scenario(client):
        await client.connected()
        assert await client.publish(b"x" * 2000) == TOO_LARGE
        await client.until(lambda: len(client.problems) == 3)
        await client.publish(b"small")
        await client.until(lambda: client.received)
        assert client.problems == ["", "The broker ended the connection: Packet too large", ""]

    run(scenario)


@pytest.mark.parametrize("reason", [None, 0x87])
def test_packet_that_the_broker_hangs_up_for_is_found_among_others(relay, run, monkeypatch, reason):
    monkeypatch.setattr(mqtt, "FIRST_PAUSE", 0.01)
    if reason:  # Mosquitto's PUBACK for it becomes a DISCONNECT.
        goodbye = bytes([DISCONNECT << 4, 1, reason])
        relay.to_client = lambda packet: (
            goodbye if kind(packet) == PUBACK and packet[4:5] > b"\x7f" else packet
        )
    else:
        relay.to_broker = lambda packet: None if b"denied" in packet else packet
    waiting, outcomes = ["vae/v1-links/a", "denied", "vae/v1-links/b"], {}

    async def scenario(client):
        while left := [topic for topic in waiting if outcomes.get(topic, mqtt.REFUSED) == mqtt.REFUSED]:
            await client.connected()
            reasons = await asyncio.gather(*(client.publish(b"x", topic) for topic in left))
            outcomes.update(zip(left, reasons, strict=True))
        assert list(outcomes.values()) == [mqtt.NO_SUBSCRIBER, mqtt.HUNG_UP, mqtt.NO_SUBSCRIBER]
        assert len([problem for problem in client.problems if problem]) == 3

    run(scenario)


def test_busy_brokers_hang_ups_are_blamed_on_no_packet(relay, run, monkeypatch):
    monkeypatch.setattr(mqtt, "FIRST_PAUSE", 0.01)
    busy = bytes([DISCONNECT << 4, 1, 0x89])
    relay.to_client = lambda packet: busy if kind(packet) == PUBACK else packet

    async def scenario(client):
        for number in range(1, 5):
            await client.connected()
            assert await client.publish(b"x") == mqtt.REFUSED
            await client.until(lambda number=number: len(client.problems) >= 2 * number)

    run(scenario)


def test_topic_too_long_for_mqtt_is_refused(run):
    async def scenario(client):
        await client.connected()
        assert await client.publish(b"", "t" * 65536) == 0x90

    run(scenario)


def test_receive_maximum_is_kept_and_order_with_it(broker, relay, run):
    broker.restart("max_inflight_messages 5")
    seen, payloads = [], [b"%d" % number for number in range(200)]
    relay.to_broker = lambda packet: seen.append(kind(packet) == PUBLISH) or packet
    relay.to_client = lambda packet: seen.append(-(kind(packet) == PUBACK)) or packet

    async def scenario(client):
        await client.connected()
        await asyncio.gather(*map(client.publish, payloads))
        await client.until(lambda: len(client.received) == len(payloads))
        assert client.received == payloads

    run(scenario)
    assert 0 < max(sum(seen[:end]) for end in range(len(seen))) <= 5


def test_server_keep_alive_is_kept_in_place_of_ours(relay, run, monkeypatch):
    monkeypatch.setattr("apps.core.runtime.network.mqtt_connection.PING_INTERVAL", 600)
    sent, one_second = [], bytes([CONNACK << 4, 6, 0, 0, 3, 0x13, 0, 1])  # Mosquitto's least is 10.
    relay.to_client = lambda packet: one_second if kind(packet) == CONNACK else packet
    relay.to_broker = lambda packet: sent.append(kind(packet)) or packet

    run(lambda client: client.until(lambda: sent.count(PINGREQ) == 2))

    assert sent.count(1) == 1, "it connected again"


def test_silent_broker_is_a_problem_and_what_waited_is_told(relay, run, monkeypatch):
    monkeypatch.setattr("apps.core.runtime.network.mqtt_connection.SILENCE", 2)

    async def scenario(client):
        await client.connected()
        relay.to_client = lambda packet: b""
        assert await client.publish(b"unanswered") >= mqtt.REFUSED
        await client.until(lambda: "does not answer" in client.broker.problem)
        relay.reset()
        await client.connected()
        await client.publish(b"later")
        await client.until(lambda: client.received)
        assert client.received == [b"later"]

    run(scenario)


def test_refused_subscription_is_named_and_tried_again(relay, run):
    relay.to_client = lambda packet: packet[:-1] + b"\xa2" if kind(packet) == SUBSCRIBE + 1 else packet

    async def scenario(client):
        await client.until(lambda: client.problems)
        assert "Wildcard subscription not supported" in client.broker.problem
        relay.reset()
        await client.connected()

    run(scenario)


def test_broker_that_hangs_up_when_asked_for_its_log_is_used_without(relay, run):
    relay.to_broker = lambda packet: None if b"$SYS" in packet else packet

    async def scenario(client):
        await client.connected()
        assert (await client.publish(b"x"), client.broker.log.is_read) == (0, False)

    run(scenario)


def test_wrong_password_is_named(broker, run):
    async def scenario(client):
        await client.until(lambda: client.problems)
        assert client.broker.problem == "The broker refuses our login: Not authorized"

    run(scenario, broker.url.replace("sesame", "wrong"))


def test_tls_needs_a_trusted_certificate_and_carries_any_size(broker, run, settings, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    broker.restart("certfile own.pem", "keyfile own.pem")
    payloads = [os.urandom(size) for size in (1, 1_000_000, 20_000, 1) * 8]

    async def scenario(client):
        await client.until(lambda: "certificate of 127.0.0.1 is not trusted" in client.broker.problem)
        settings.VAE_EGRESS_CA_FILE = tmp_path / "ca.pem"
        await client.connected()
        await asyncio.gather(*map(client.publish, payloads))
        await client.until(lambda: len(client.received) == len(payloads))
        assert client.received == payloads

    run(scenario, broker.url.replace("mqtt:", "mqtts:"))


@given(st.sampled_from([128, 16_384]), st.integers(-12, 4), st.integers(0, 1))
def test_size_of_a_packet_counts_the_bytes_of_its_length(border, offset, qos):
    body = len("é".encode()) + 3 + 2 * qos + border + offset
    expected = 1 + len(VariableByteIntegers.encode(body)) + body

    assert Packet("é", bytes(border + offset), False, None).size(qos) == expected


@pytest.mark.parametrize(
    ("topic", "line"),
    [
        (mqtt_log.NOTICES, "17: Client a disconnected."),
        (mqtt_log.NOTICES, "17: Client a has exceeded timeout, disconnecting."),
        (mqtt_log.NOTICES, "Socket error on client a, disconnecting."),
        (mqtt_log.NOTICES, "17: New client connected from 127.0.0.1:3 as a (p2, c1, k60)."),
        (mqtt_log.UNSUBSCRIBES, f"17: a {DOWN}"),
    ],
)
def test_log_shows_a_subscriber_from_its_connect_until_it_is_named_again(topic, line):
    log = mqtt_log.BrokerLog(lambda wanted: None)
    for client in "ab":
        log.read(mqtt_log.NOTICES, f"17: New client connected from 127.0.0.1:2 as {client} (p2, c1, k60).")
    for client in "abc":
        log.read(mqtt_log.SUBSCRIBES, f"17: {client} 1 {DOWN}")
    assert log.listeners(DOWN) == {"a", "b"}

    log.read(topic, line)

    assert log.listeners(DOWN) == {"b"}


def test_it_connects_from_a_process_that_holds_a_thousand_sockets(broker, run):
    with contextlib.ExitStack() as stack:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
        for _ in range(1024):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))

        async def scenario(client):
            await client.connected()
            assert await client.publish(b"x") == 0

        run(scenario, broker.url)
