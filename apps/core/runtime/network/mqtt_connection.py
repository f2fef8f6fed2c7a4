"""One network connection to an MQTT 5 broker, within the limits of its CONNACK (MQTT 5.0 section 3.2.2.3).

Paho writes and parses the packets, on our event loop. Its own thread is of no use here: it ignores those
limits, sends again after a reconnect what the broker threw us out for, and cannot wait for a socket whose
number is over 1023.
"""

import asyncio
import math
import ssl
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from apps.core.runtime.network import mqtt_suspects

# Reason codes (section 2.4). From 0x80 on, they are refusals.
NO_SUBSCRIBER = 0x10
REFUSED = 0x80
NOT_AUTHORIZED = 0x87
BAD_TOPIC = 0x90
TOO_LARGE = 0x95
BAD_PAYLOAD = 0x99
NO_RETAIN = 0x9A
NO_QOS = 0x9B
HUNG_UP = 0x100  # Ours: the broker ends the connection whenever it gets this packet.
# Those of a DISCONNECT that one packet can bring about. With 0, the broker gave none.
ABOUT_A_PACKET = frozenset({0, REFUSED, 0x81, 0x82, 0x83, NOT_AUTHORIZED, BAD_TOPIC, BAD_PAYLOAD})

NO_ANSWER = "The broker does not answer"
KEEP_ALIVE = 15
PING_INTERVAL = 3.0
SILENCE = 10.0
TICK = 0.25
WINDOW = 100  # Unacknowledged packets, if the broker allows that many.
READS = 200  # Packets in one turn of the event loop.
MAX_TOPIC = 65_535
MAX_PACKET = 268_435_460
MAX_EXPIRY = 2**31 - 1  # The field has 32 bits, but some brokers read it with a sign.


class Lost(Exception):
    """The connection has ended, or never began. The text is for operators."""

    def __init__(self, problem: str, reason: int = REFUSED) -> None:
        super().__init__(problem)
        self.reason = reason


class Limits(NamedTuple):
    packet_size: int = MAX_PACKET
    window: int = WINDOW
    qos: int = 1
    retain: bool = True
    keep_alive: int = KEEP_ALIVE

    @classmethod
    def of(cls, connack: Properties) -> "Limits":
        return cls(
            getattr(connack, "MaximumPacketSize", MAX_PACKET),
            min(getattr(connack, "ReceiveMaximum", WINDOW), WINDOW),
            min(getattr(connack, "MaximumQoS", 1), 1),
            bool(getattr(connack, "RetainAvailable", True)),
            getattr(connack, "ServerKeepAlive", 0) or KEEP_ALIVE,
        )


class Packet(NamedTuple):
    topic: str
    payload: bytes
    retain: bool
    taken: Callable[[int], None] | None
    until: float | None = None  # The Unix time at which the broker is to forget it.

    @property
    def content(self) -> tuple[str, bytes]:
        return self.topic, self.payload

    def size(self, qos: int) -> int:
        """Of the whole PUBLISH packet (section 3.3)."""
        properties = 1 if self.until is None else 6
        rest = 2 + len(self.topic.encode()) + 2 * qos + properties + len(self.payload)
        return 1 + (rest.bit_length() + 6) // 7 + rest

    def properties(self) -> Properties | None:
        if self.until is None:
            return None
        properties = Properties(PacketTypes.PUBLISH)
        properties.MessageExpiryInterval = min(max(math.ceil(self.until - time.time()), 1), MAX_EXPIRY)
        return properties


class Client(paho.Client):
    """Holds all that we use of paho's private parts."""

    puback_too_large = False

    def __init__(self, client_id: str) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv5, manual_ack=True)
        self.max_inflight_messages = 0  # It cannot be changed once CONNACK has told it.

    def ping(self) -> None:
        self._send_pingreq()

    def _handle_pubackcomp(self, cmd: Any) -> MQTTErrorCode:
        """Mosquitto's `message_size_limit` gives a reason that no PUBACK may have, and paho hangs up."""
        packet = self._in_packet["packet"]
        self.puback_too_large = len(packet) > 2 and packet[2] == TOO_LARGE
        if self.puback_too_large:
            packet[2] = REFUSED
        return super()._handle_pubackcomp(cmd)


class Connection:
    """Every callback that it is given runs later on the event loop, in the order of the broker's packets."""

    def __init__(self, client: Client, received: Callable[["Connection", paho.MQTTMessage], None]) -> None:
        self.client, self.received = client, received
        self.loop = asyncio.get_running_loop()
        self.limits = Limits()
        self.ended: asyncio.Future[Lost] = self.loop.create_future()
        self.unsent: deque[Packet] = deque()
        self.unacknowledged: dict[int, Packet] = {}
        self._answer: asyncio.Future[Any] = self.loop.create_future()  # To CONNECT or (UN)SUBSCRIBE.
        self._suspects = mqtt_suspects.Suspects()
        self._socket = -1
        self._packets = 0
        self._silence = 0.0
        self._writing = False

    async def open(self, host: str, port: int, clean: bool, properties: Properties) -> None:
        client, self._suspects = self.client, mqtt_suspects.at(host, port)
        try:
            async with asyncio.timeout(SILENCE):
                await asyncio.to_thread(
                    client.connect, host, port, KEEP_ALIVE, clean_start=clean, properties=properties
                )
        except ssl.SSLCertVerificationError as error:
            raise Lost(f"The certificate of {host} is not trusted: {error.verify_message}") from None
        except (OSError, ValueError) as error:
            raise Lost(f"Cannot connect to {host}: {str(error) or 'It does not answer'}") from None
        if not (socket := client.socket()):
            raise Lost("The connection to the broker was lost")
        for event in ("connect", "disconnect", "subscribe", "message", "publish", "socket_register_write"):
            setattr(client, f"on_{event}", getattr(self, f"_on_{event}"))
        client.on_unsubscribe = self._on_subscribe
        client.on_socket_close = lambda *_: self._forget_socket()
        self._socket = socket.fileno()
        self.loop.add_reader(self._socket, self._read)
        self._write()
        self.loop.call_later(TICK, self._tick, 0.0)
        self.limits = Limits.of(await self._answered())

    async def subscribe(self, filters: list[str], qos: int) -> str:
        """Returns the broker's reason if it refuses one."""
        self._answer = self.loop.create_future()
        self.client.subscribe([(each, paho.SubscribeOptions(qos=qos)) for each in filters])
        return next((str(reason) for reason in await self._answered() if reason.is_failure), "")

    async def unsubscribe(self, filters: list[str]) -> None:
        self._answer = self.loop.create_future()
        self.client.unsubscribe(filters)
        await self._answered()

    def publish(self, packet: Packet) -> None:
        if self.ended.done():
            self._tell(packet, REFUSED)
        elif len(packet.topic.encode()) > MAX_TOPIC:
            self._tell(packet, BAD_TOPIC)
        elif packet.size(self.limits.qos) > self.limits.packet_size:
            self._tell(packet, TOO_LARGE)
        else:
            self.unsent.append(packet)
            self._fill_window()

    def acknowledge(self, message: paho.MQTTMessage) -> None:
        if not self.ended.done():
            self.client.ack(message.mid, message.qos)

    def close(self) -> None:
        """A last will is sent all the same."""
        self._end(Lost("The connection was closed"))
        if self._socket >= 0:
            self.client.disconnect(paho.ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message"))
            self.client.loop_write()
            self._forget_socket()
            if socket := self.client.socket():
                socket.close()

    async def _answered(self) -> Any:
        await asyncio.wait([self._answer, self.ended], timeout=SILENCE, return_when=asyncio.FIRST_COMPLETED)
        if self.ended.done():
            raise self.ended.result()
        if not self._answer.done():
            raise Lost(NO_ANSWER)
        return self._answer.result()

    def _fill_window(self) -> None:
        limits = self.limits
        while self.unsent and self._has_room(self.unsent[0]):
            packet = self.unsent.popleft()
            if self._suspects.is_cause(packet.content):
                self._tell(packet, HUNG_UP)
                continue
            sent = self.client.publish(
                packet.topic, packet.payload, limits.qos, packet.retain and limits.retain, packet.properties()
            )
            if sent.rc == paho.MQTT_ERR_SUCCESS:
                self.unacknowledged[sent.mid] = packet
            else:
                self._tell(packet, REFUSED)

    def _has_room(self, packet: Packet) -> bool:
        if not (first := next(iter(self.unacknowledged.values()), None)):
            return True
        travels_alone = packet.content in self._suspects or first.content in self._suspects
        return not travels_alone and len(self.unacknowledged) < self.limits.window

    def _tell(self, packet: Packet, reason: int) -> None:
        if packet.taken:
            self.loop.call_soon(packet.taken, reason)

    def _end(self, lost: Lost) -> None:
        if self.ended.done():
            return
        sent = self.unacknowledged.values()
        largest = max(sent, key=lambda packet: packet.size(self.limits.qos), default=None)
        for packet in (*sent, *self.unsent):
            self._tell(packet, TOO_LARGE if lost.reason == TOO_LARGE and packet is largest else REFUSED)
        self.unacknowledged.clear()
        self.unsent.clear()
        self.ended.set_result(lost)

    # The socket

    def _read(self) -> None:
        self._silence = 0.0
        last = self._packets + READS
        while self._socket >= 0:
            before = self._packets
            try:
                self.client.loop_read()
            except (ValueError, LookupError):
                self._end(Lost("The broker sent something that is not MQTT 5"))
                self.close()
            socket = self.client.socket()
            decrypted = isinstance(socket, ssl.SSLSocket) and socket.pending()  # No event tells of these.
            if not decrypted and not before < self._packets < last:
                return

    def _write(self) -> None:
        if self._socket >= 0:
            self.client.loop_write()
        if self._socket >= 0 and self.client.want_write() != self._writing:
            self._writing = not self._writing
            if self._writing:
                self.loop.add_writer(self._socket, self._write)
            else:
                self.loop.remove_writer(self._socket)

    def _forget_socket(self) -> None:
        if self._socket >= 0:
            self.loop.remove_reader(self._socket)
            self.loop.remove_writer(self._socket)
            self._socket = -1

    def _tick(self, since_ping: float) -> None:
        """Counts ticks and not the clock, so that a pause of our own is not blamed on the broker."""
        self._silence += TICK
        if self._silence > SILENCE:
            self._end(Lost(NO_ANSWER))
        if self.ended.done():
            return
        if since_ping >= min(PING_INTERVAL, self.limits.keep_alive / 2) and self.client.is_connected():
            self.client.ping()
            since_ping = 0.0
        self.loop.call_later(TICK, self._tick, since_ping + TICK)

    # Paho's callbacks

    def _on_socket_register_write(self, client: Any, userdata: Any, socket: Any) -> None:
        self.loop.call_soon(self._write)

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._end(Lost(f"The broker refuses our login: {reason}", reason.value))
        elif not self._answer.done():
            self._answer.set_result(properties)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        is_told = flags.is_disconnect_packet_from_server
        if not is_told or reason.value in ABOUT_A_PACKET:  # Once we have ended it, none is unacknowledged.
            self._suspects.hung_up([packet.content for packet in self.unacknowledged.values()])
        if is_told:
            self._end(Lost(f"The broker ended the connection: {reason}", reason.value))
        else:
            self._end(Lost("The connection to the broker was lost"))

    def _on_subscribe(self, client: Any, userdata: Any, number: int, reasons: Any, properties: Any) -> None:
        if not self._answer.done():
            self._answer.set_result(reasons)

    def _on_publish(self, client: Any, userdata: Any, number: int, reason: Any, properties: Any) -> None:
        self._packets += 1
        if packet := self.unacknowledged.pop(number, None):
            self._suspects.answered(packet.content)
            self._tell(packet, TOO_LARGE if self.client.puback_too_large else reason.value)
            self._fill_window()

    def _on_message(self, client: Any, userdata: Any, message: paho.MQTTMessage) -> None:
        self._packets += 1
        self.loop.call_soon(self.received, self, message)
