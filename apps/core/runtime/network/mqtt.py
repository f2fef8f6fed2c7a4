"""A client of an MQTT 5 broker, for an event loop. It connects again by itself."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from django.conf import settings
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from apps.core.runtime.network import mqtt_log
from apps.core.runtime.network.mqtt_connection import (
    BAD_PAYLOAD,
    BAD_TOPIC,
    HUNG_UP,
    KEEP_ALIVE,  # noqa: F401
    MAX_PACKET,
    NO_ANSWER,  # noqa: F401
    NO_QOS,
    NO_RETAIN,
    NO_SUBSCRIBER,  # noqa: F401
    NOT_AUTHORIZED,
    REFUSED,
    TOO_LARGE,
    Client,
    Connection,
    Limits,
    Lost,
    Packet,
)
from apps.core.runtime.network.tls import tls_context

logger = logging.getLogger(__name__)

FINAL = frozenset({NOT_AUTHORIZED, BAD_TOPIC, TOO_LARGE, BAD_PAYLOAD, HUNG_UP})  # The other refusals pass.
NOT_YET = "Not connected yet"
SESSION_LIFETIME = 7 * 24 * 3600
FIRST_PAUSE = 1.0
LONGEST_PAUSE = 4
LOG_RETRY = 3600
MAX_WARNINGS = 20

_log_refused_at: dict[str, float] = {}  # By host and port.


def level(name: str) -> str:
    """An identifier as one level of a topic, with no separator and no wildcard in it."""
    return quote(name, safe="@")


def name_in(topic: str) -> str:
    """The identifier in `a/b/{level}/c`. Empty for any other spelling, or one login would have two names."""
    written = topic.split("/")[2]
    name = unquote(written)
    return name if _is_usable(name) and level(name) == written else ""


def _is_usable(name: str) -> bool:
    return 0 < len(name) <= settings.VAE_MAX_IDENTIFIER and "\0" not in name


def misspelt(topic: str) -> str:
    """Tells the operator why this topic has no `name_in` it, and returns the same words for the device."""
    first, version, written, way = topic.split("/", 3)
    if _is_usable(name := unquote(written)):
        advice = f"Percent-encode the ueId in upper case, as in {first}/{version}/{level(name)}/{way}."
    else:
        advice = f"A ueId has 1 to {settings.VAE_MAX_IDENTIFIER} characters, and no NUL."
    warn(f"The topic {topic[:200]!r} is not served. {advice}")
    return f"This topic is not served. {advice}"


def warn(text: str) -> None:
    """Logs each text once a minute, and only so many, since a whole fleet may repeat one mistake."""
    warned = _warned_in(int(time.monotonic() // 60))
    if text not in warned and len(warned) < MAX_WARNINGS:
        warned.add(text)
        logger.warning("MQTT: %s", text)


@lru_cache(maxsize=1)
def _warned_in(minute: int) -> set[str]:
    return set()


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    acknowledge: Callable[[], object]  # To be called once for each, in order.


class Broker:
    def __init__(
        self,
        url: str,
        client_id: str,
        filters: list[str],
        received: Callable[[Incoming], None],
        changed: Callable[[], None],
        lasting: bool = False,
        will: str = "",
        subscribed: Callable[[str], None] = lambda wanted: None,
    ) -> None:
        """With `lasting`, the broker keeps what comes for us while we are away.

        `will` is a topic that gets an empty message when we go, retained if the broker can.
        `subscribed` hears of other clients' subscriptions, if the broker publishes its log.
        """
        self.url, self.client_id, self.filters = urlsplit(url), client_id, filters
        self.lasting, self.will = lasting, will
        self.received, self.changed = received, changed
        self.problem = NOT_YET  # Empty once it is subscribed.
        self.loop = asyncio.get_running_loop()
        self.log = mqtt_log.BrokerLog(subscribed)
        self.client = Client(client_id)
        self._connection = Connection(self.client, self._on_message)
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._task = self.loop.create_task(self._run())

    async def stop(self) -> None:
        """A last will is sent all the same."""
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def publish(
        self,
        topic: str,
        payload: bytes,
        taken: Callable[[int], None] | None = None,
        retain: bool = False,
        until: float | None = None,
    ) -> None:
        """At QoS 1, if the broker has it. Nothing is kept for a later connection. It expires at `until`.

        `taken` gets a reason code, once and never from inside this call: the broker's, or ours for what
        breaks the broker's limits, or REFUSED if there is no connection or it ends first.
        """
        if not self.problem:
            self._connection.publish(Packet(topic, payload, retain, taken, until))
        elif taken:
            self.loop.call_soon(taken, REFUSED)

    async def peek(self, wanted: str) -> None:
        """Subscribes for a moment, so that `received` gets what is retained there. It may not get all."""
        connection = self._connection
        if not self.problem and not await connection.subscribe([wanted], 0):
            await connection.unsubscribe([wanted])

    @property
    def backlog(self) -> int:
        return len(self._connection.unsent) + len(self._connection.unacknowledged)

    @property
    def limits(self) -> Limits:
        return self._connection.limits

    def explain(self, reason: int, size: int) -> str:
        """Why a payload of this size was refused."""
        if reason == HUNG_UP:
            return f"The MQTT broker ends the connection whenever it is sent these {size} bytes"
        if reason != TOO_LARGE:
            name = paho.ReasonCode(PacketTypes.PUBACK, identifier=reason)
            return f"The broker refused it, with reason {reason:#x}: {name}"
        limit = self.limits.packet_size
        if limit < MAX_PACKET and size > limit // 2:  # Or it is a limit that CONNACK does not name.
            return f"Its {size} bytes and their topic are over the MQTT broker's limit of {limit} bytes"
        return f"Its {size} bytes are over the MQTT broker's limit"

    async def _run(self) -> None:
        pause, will = FIRST_PAUSE, Limits()
        while True:
            try:
                await self._connect(will)
                self._set("")
                pause, lost = FIRST_PAUSE, await asyncio.shield(self._connection.ended)
            except Lost as error:
                lost = error
            finally:
                self._connection.close()
            # The will is part of CONNECT, so only a refusal tells us these two limits in time.
            if lost.reason == NO_RETAIN and will.retain:
                will = will._replace(retain=False)
            elif lost.reason == NO_QOS and will.qos:
                will = will._replace(qos=0)
            else:
                self._set(str(lost))
                await asyncio.sleep(pause)
                pause, will = min(pause * 2, LONGEST_PAUSE), Limits()
            self.client, self.log = Client(self.client_id), mqtt_log.BrokerLog(self.log.subscribed)
            self._connection = Connection(self.client, self._on_message)

    async def _connect(self, will: Limits) -> None:
        client, secure = self.client, self.url.scheme == "mqtts"
        if self.url.username:
            client.username_pw_set(unquote(self.url.username), unquote(self.url.password or ""))
        if self.will:
            client.will_set(self.will, b"", will.qos, will.retain)
        try:
            host, port = self.url.hostname or "", self.url.port or (8883 if secure else 1883)
            if secure:
                client.tls_set_context(tls_context())
        except (OSError, ValueError) as error:
            raise Lost(f"Cannot connect to {self.url.hostname}: {error}") from None
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = SESSION_LIFETIME if self.lasting else 0
        properties.MaximumPacketSize = settings.VAE_MAX_BODY + 4096  # The broker drops what is larger.
        await self._connection.open(host, port, not self.lasting, properties)
        await self._ask_for_log(f"{host}:{port}")
        if refusal := await self._connection.subscribe(self.filters, 1):
            raise Lost(f"The broker refuses our subscription: {refusal}")

    async def _ask_for_log(self, address: str) -> None:
        """We can do without it, and some brokers answer a forbidden subscription by hanging up."""
        if time.monotonic() > _log_refused_at.get(address, -LOG_RETRY) + LOG_RETRY:
            try:
                await self._connection.subscribe([mqtt_log.FILTER], 0)  # Lines kept for later would mislead.
            except Lost:
                _log_refused_at[address] = time.monotonic()
                raise

    def _set(self, problem: str) -> None:
        self.problem = problem
        self.changed()

    def _on_message(self, connection: Connection, message: paho.MQTTMessage) -> None:
        acknowledge = partial(connection.acknowledge, message)
        if (topic := message.topic).startswith("$SYS/"):
            acknowledge()
            self.log.read(topic, message.payload.decode(errors="replace"))
        else:
            self.received(Incoming(topic, bytes(message.payload), message.retain, acknowledge))
