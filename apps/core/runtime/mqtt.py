"""A connection to an MQTT 5 broker, for an event loop. Paho's thread does the I/O and reconnects."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from django.conf import settings
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from apps.core.runtime.tls import tls_context

NO_SUBSCRIBER = 0x10  # A PUBACK's reason (MQTT 5.0 section 3.4.2.1). From 0x80 on, they are refusals.
REFUSED = 0x80
KEEP_ALIVE = 15
SESSION_LIFETIME = 7 * 24 * 3600


def level(name: str) -> str:
    """An identifier as one level of a topic, with no separator and no wildcard in it."""
    return quote(name, safe="@")


def name_in(topic: str) -> str:
    """The identifier in `a/b/{level}/c`. Empty for any other spelling, or one login would have two names."""
    written = topic.split("/")[2]
    name = unquote(written)
    usable = len(name) <= settings.VAE_MAX_IDENTIFIER and "\0" not in name
    return name if usable and level(name) == written else ""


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
    ) -> None:
        """With `lasting`, the broker keeps what comes for us while we are away."""
        self.url, self.filters, self.lasting = urlsplit(url), filters, lasting
        self.received, self.changed = received, changed
        self.problem = "Not connected yet"  # Empty once it is subscribed.
        self.loop = asyncio.get_running_loop()
        self._connections = 0
        self._unacknowledged: dict[int, Callable[[int], None]] = {}
        self.client = paho.Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv5, manual_ack=True
        )

    def start(self) -> None:
        client, secure = self.client, self.url.scheme == "mqtts"
        if self.url.username:
            client.username_pw_set(unquote(self.url.username), unquote(self.url.password or ""))
        if secure:
            client.tls_set_context(tls_context())
        for event in ("connect", "connect_fail", "disconnect", "subscribe", "message", "publish"):
            setattr(client, f"on_{event}", self._on_loop(getattr(self, f"_on_{event}")))
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = SESSION_LIFETIME if self.lasting else 0
        properties.MaximumPacketSize = settings.VAE_MAX_BODY + 4096  # The broker drops what is larger.
        client.reconnect_delay_set(1, 4)
        client.connect_async(
            self.url.hostname or "",
            self.url.port or (8883 if secure else 1883),
            KEEP_ALIVE,
            clean_start=not self.lasting,
            properties=properties,
        )
        client.loop_start()

    async def stop(self) -> None:
        """A last will is sent all the same."""
        self.client.disconnect(paho.ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message"))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.to_thread(self.client.loop_stop), 2)

    def publish(
        self, topic: str, payload: bytes, taken: Callable[[int], None] | None = None, retain: bool = False
    ) -> None:
        """At QoS 1. `taken` gets the broker's reason code. While there is a problem, nothing is sent."""
        if not self.problem:
            info = self.client.publish(topic, payload, 1, retain)
            if info.rc != paho.MQTT_ERR_QUEUE_SIZE:
                self._unacknowledged[info.mid] = taken or _ignore

    @property
    def backlog(self) -> int:
        return len(self._unacknowledged)

    def _on_loop(self, handler: Callable[..., None]) -> Callable[..., None]:
        def call(client: Any, userdata: Any, *arguments: Any) -> None:
            with contextlib.suppress(RuntimeError):  # The loop has ended.
                self.loop.call_soon_threadsafe(handler, *arguments)

        return call

    def _set(self, problem: str) -> None:
        self.problem = problem
        self.changed()

    def _on_connect(self, flags: Any, reason: Any, properties: Any) -> None:
        self._connections += 1
        if reason.is_failure:
            self._set(f"The broker refuses our login: {reason}")
        else:
            self.client.subscribe([(each, paho.SubscribeOptions(qos=1)) for each in self.filters])

    def _on_connect_fail(self) -> None:
        self._set(f"Cannot connect to {self.url.hostname}, or its certificate is not trusted")

    def _on_disconnect(self, flags: Any, reason: Any, properties: Any) -> None:
        self._connections += 1
        self._set(self.problem or "The connection to the broker was lost")

    def _on_subscribe(self, number: int, reasons: list[Any], properties: Any) -> None:
        refusals = [str(reason) for reason in reasons if reason.is_failure]
        self._set(f"The broker refuses our subscription: {refusals[0]}" if refusals else "")

    def _on_publish(self, number: int, reason: Any, properties: Any) -> None:
        self._unacknowledged.pop(number, _ignore)(reason.value)

    def _on_message(self, message: paho.MQTTMessage) -> None:
        connection = self._connections

        def acknowledge() -> None:
            if connection == self._connections:  # On a later one, the number may be another message's.
                self.client.ack(message.mid, message.qos)

        self.received(Incoming(message.topic, bytes(message.payload), message.retain, acknowledge))


def _ignore(reason: int) -> None:
    pass
