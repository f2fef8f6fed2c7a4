"""The load generator's ends of HTTP, WebSocket and MQTT. They are bare, so that they are not the limit."""

import asyncio
import re
import socket
import struct
import time
from collections.abc import Callable
from typing import Any, Self

import orjson

LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


class Connection(asyncio.Protocol):
    transport: Any
    arrivals: list[float] | None = None  # While it is set, data is only timed, and is handled later.

    def __init__(self) -> None:
        self.buffer = b""
        self.lost = False
        self.waiting: asyncio.Future[Any] | None = None

    async def connect(self, port: int) -> Self:
        await asyncio.get_running_loop().create_connection(lambda: self, "127.0.0.1", port)
        return self

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def connection_lost(self, error: Exception | None) -> None:
        self.lost = True
        if self.waiting and not self.waiting.done():
            self.waiting.set_exception(ConnectionError("The server has closed the connection."))

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        if self.arrivals is not None:
            self.arrivals.append(time.monotonic())
            return
        while self.buffer and (used := self.parse(self.buffer)):
            self.buffer = self.buffer[used:]

    def parse(self, data: bytes) -> int:
        """Handles the first message, and returns its length. 0 if it is not whole yet."""
        raise NotImplementedError

    def ask(self, data: bytes) -> asyncio.Future[Any]:
        self.waiting = asyncio.get_running_loop().create_future()
        self.transport.write(data)
        return self.waiting

    def answer(self, value: Any) -> None:
        if self.waiting and not self.waiting.done():
            self.waiting.set_result(value)

    def close(self) -> None:
        self.transport.abort()


def _http(data: bytes) -> tuple[bytes, bytes, int] | None:
    if (end := data.find(b"\r\n\r\n")) < 0:
        return None
    match = LENGTH.search(data, 0, end)
    size = end + 4 + (int(match[1]) if match else 0)
    return (data[:end], data[end + 4 : size], size) if len(data) >= size else None


def post(path: str, body: Any, token: str = "") -> bytes:
    """A body of bytes is a form."""
    kind, raw = ("x-www-form-urlencoded", body) if isinstance(body, bytes) else ("json", orjson.dumps(body))
    login = f"Authorization: Bearer {token}\r\n" if token else ""
    head = f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n{login}Content-Type: application/{kind}\r\n"
    return f"{head}Content-Length: {len(raw)}\r\n\r\n".encode() + raw


def delete(path: str, token: str) -> bytes:
    return f"DELETE {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {token}\r\n\r\n".encode()


class HttpClient(Connection):
    head = b""  # Of the latest answer.

    def parse(self, data: bytes) -> int:
        if not (message := _http(data)):
            return 0
        self.head = message[0]
        self.answer((int(message[0][9:12]), message[1]))
        return message[2]

    async def call(self, request: bytes) -> bytes:
        status, body = await self.ask(request)
        if status >= 300:
            raise RuntimeError(f"The server answered {status}: {body!r}")
        return body


class Receiver:
    """A notifUri. Requests whose path starts with /hang get no answer."""

    def __init__(self) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=4096)
        self.root = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        self.got: Callable[[bytes], object] = len
        self.head = b""  # Of the request whose body `got` is being given.
        self.hung = 0

    async def start(self) -> None:
        receiver = self

        class Handler(Connection):
            def parse(self, data: bytes) -> int:
                if not (message := _http(data)):
                    return 0
                if message[0].startswith(b"POST /hang"):
                    receiver.hung += 1
                else:
                    self.transport.write(b"HTTP/1.1 204 No Content\r\n\r\n")
                    receiver.head = message[0]
                    receiver.got(message[1])
                return message[2]

        self.server = await asyncio.get_running_loop().create_server(
            Handler, sock=self.listener, backlog=4096
        )


def masked(payload: bytes, first: int = 0x81) -> bytes:
    """With a mask of zeros, which costs the server the same as any other."""
    size = bytes([0x80 | len(payload)]) if len(payload) < 126 else struct.pack("!BH", 0xFE, len(payload))
    return bytes([first]) + size + b"\0\0\0\0" + payload


class Vehicle(Connection):
    """Acknowledges what it is sent, and passes that to `got`."""

    def __init__(self, ue_id: str) -> None:
        super().__init__()
        self.ue_id, self.upgraded = ue_id, False
        self.got: Callable[[dict[str, Any]], object] = len
        self.refused: Callable[[float], object] = float  # It gets the `retryAfter` of an error.
        self.errors = 0

    async def register(self, port: int, token: str, service: str, *more: dict[str, Any], **own: Any) -> Self:
        """`own` goes into the register frame, and `more` are frames that follow it."""
        await self.connect(port)
        await self.ask(
            f"GET /link/v1 HTTP/1.1\r\nHost: 127.0.0.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n"
            f"Authorization: Bearer {token}\r\n\r\n".encode()
        )
        for frame in ({"type": "register", "ueId": self.ue_id, "serviceIds": [service]} | own, *more):
            answer = await self.ask(masked(orjson.dumps(frame | {"id": "0"})))
            if answer["type"] != "ack":
                raise RuntimeError(answer)
        return self

    def send(self, frame: dict[str, Any]) -> None:
        self.transport.write(masked(orjson.dumps(frame)))

    def parse(self, data: bytes) -> int:
        if not self.upgraded:
            if message := _http(data):
                self.upgraded = True
                self.answer(None)
            return message[2] if message else 0
        if len(data) < 2 or (data[1] == 126 and len(data) < 4):
            return 0
        start, size = (4, int.from_bytes(data[2:4])) if data[1] == 126 else (2, data[1])
        if len(payload := data[start : start + size]) < size:
            return 0
        if data[0] == 0x89:
            self.transport.write(masked(payload, 0x8A))
        elif data[0] == 0x81:
            frame = orjson.loads(payload)
            if frame["type"] in ("ack", "error"):
                self.errors += frame["type"] == "error"
                if "retryAfter" in frame:
                    self.refused(frame["retryAfter"])
                self.answer(frame)
            else:
                self.send({"type": "ack", "id": frame["id"]})
                self.got(frame)
        return start + size


def _packet(first: int, body: bytes) -> bytes:
    size = bytes([len(body)]) if len(body) < 128 else bytes([len(body) % 128 | 128, len(body) // 128])
    return bytes([first]) + size + body


def _string(text: str) -> bytes:
    return struct.pack("!H", len(text)) + text.encode()


def mqtt_publish(topic: str, payload: bytes, qos: int = 1, retain: bool = False) -> bytes:
    return _packet(0x30 | qos << 1 | retain, _string(topic) + b"\0\1" * qos + payload)


def mqtt_subscribe(topic: str, qos: int = 1) -> bytes:
    return _packet(0x82, b"\0\1" + _string(topic) + bytes([qos]))


def mqtt_unsubscribe(topic: str) -> bytes:
    return _packet(0xA2, b"\0\2" + _string(topic))


class MqttClient(Connection):
    """MQTT 3.1.1 at QoS 1. Like `Vehicle`, it parses the JSON that it is sent, and acknowledges it."""

    got: Callable[[dict[str, Any]], object] = len

    async def join(self, port: int, name: str, topic: str = "") -> Self:
        await self.connect(port)
        await self.ask(_packet(0x10, _string("MQTT") + b"\x04\x02\0\0" + _string(name)))
        if topic:
            await self.ask(mqtt_subscribe(topic))
        return self

    def publish(self, topic: str, payload: bytes) -> asyncio.Future[Any]:
        return self.ask(mqtt_publish(topic, payload))

    def parse(self, data: bytes) -> int:
        if len(data) < 3:
            return 0
        start, size = (3, data[1] % 128 + data[2] * 128) if data[1] >= 128 else (2, data[1])
        if len(body := data[start : start + size]) < size:
            return 0
        if data[0] >> 4 == 3:
            after_topic = 2 + int.from_bytes(body[:2])
            self.transport.write(b"\x40\x02" + body[after_topic : after_topic + 2])
            self.got(orjson.loads(body[after_topic + 2 :] or b"{}"))  # An empty one clears what is retained.
        else:
            self.answer(None)
        return start + size
