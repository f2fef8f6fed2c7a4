"""NATS JetStream, the peer that a user would otherwise pick: file storage and acknowledged delivery."""

import asyncio
import contextlib
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, Self

import orjson

from benchmarks.load import Connection
from benchmarks.stage import process
from tests.support.server import Server, free_port
from tests.support.waiting import eventually

STREAM = "messages"


@contextlib.contextmanager
def server() -> Iterator[int]:
    with tempfile.TemporaryDirectory() as folder:
        port, environment = free_port(), os.environ | {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
        command = ["nats-server", "--jetstream", "--store_dir", folder, "--addr", "127.0.0.1", "--port", port]
        with process(*command, env=environment, stderr=subprocess.DEVNULL):
            eventually(lambda: Server.listens(port))
            yield port


class Client(Connection):
    """Like `load.Vehicle`, it parses the JSON that it is sent, and acknowledges it."""

    got: Callable[[dict[str, Any]], object] = len

    async def join(self, port: int, name: str) -> Self:
        self.name = name
        await self.connect(port)
        await self.ask(
            f'CONNECT {{"verbose":false}}\r\nSUB re.{name} 1\r\nSUB to.{name} 2\r\nPING\r\n'.encode()
        )
        return self

    def packet(self, subject: str, body: Any) -> bytes:
        raw = orjson.dumps(body)
        return f"PUB {subject} re.{self.name} {len(raw)}\r\n".encode() + raw + b"\r\n"

    async def call(self, packet: bytes) -> None:
        async with asyncio.timeout(60):
            if b'"error"' in (answer := await self.ask(packet)):
                raise RuntimeError(answer)

    async def create_stream(self) -> None:
        config = {"name": STREAM, "subjects": [f"{STREAM}.*"], "storage": "file"}
        await self.call(self.packet(f"$JS.API.STREAM.CREATE.{STREAM}", config))

    async def consume(self, subject: str) -> Self:
        config = {
            "durable_name": self.name,
            "deliver_subject": f"to.{self.name}",
            "filter_subject": f"{STREAM}.{subject}",
            "deliver_policy": "new",
            "ack_policy": "explicit",
        }
        create = f"$JS.API.CONSUMER.DURABLE.CREATE.{STREAM}.{self.name}"
        await self.call(self.packet(create, {"stream_name": STREAM, "config": config}))
        return self

    def parse(self, data: bytes) -> int:
        if (start := data.find(b"\r\n") + 2) < 2:
            return 0
        verb, *words = data[:start].split()
        if verb == b"PING":
            self.transport.write(b"PONG\r\n")
        elif verb == b"PONG":
            self.answer(None)
        elif verb == b"MSG":
            if len(data) < (end := start + int(words[-1])) + 2:
                return 0
            if words[1] == b"1":
                self.answer(data[start:end])
            else:
                self.transport.write(b"PUB %b 0\r\n\r\n" % words[2])
                self.got(orjson.loads(data[start:end]))
            return end + 2
        return start
