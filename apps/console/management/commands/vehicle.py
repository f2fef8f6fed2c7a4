import asyncio
import base64
import contextlib
import json
import secrets
import sys
import threading
from argparse import ArgumentParser, ArgumentTypeError
from itertools import count
from pathlib import Path
from typing import Any

import aiohttp
from django.conf import settings
from django.core.management import CommandError

from apps.console.trial import (
    ClientCommand,
    Unreachable,
    fetch_file,
    fetch_token,
    new_session,
    read_credentials,
    readable,
    success_report,
)
from apps.core.outbox.http import describe
from apps.core.runtime.commands import comma_list

Frame = dict[str, Any]

REMEMBERED = 1000  # Uplinks.


def coordinates(text: str) -> Frame:
    try:
        lat, lon = map(float, text.replace(",", " ").split())
        if abs(lat) <= 90 and abs(lon) <= 180:
            return {"type": "position", "lat": lat, "lon": lon}
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a latitude and a longitude, such as 48.16,11.56")


class Command(ClientCommand):
    help = (
        "Connects as one vehicle, and prints and acknowledges what arrives. Each line that you type is sent: "
        "as an uplink message, or as a frame if it is JSON that starts with {."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("ue_id", metavar="UEID")
        parser.add_argument(
            "--services",
            type=comma_list,
            default=["37"],
            metavar="ID,ID",
            help="V2X services to receive; typed lines go to the first (37)",
        )
        parser.add_argument(
            "--position", type=coordinates, metavar="LAT,LON", help="south: --position=-33.9,151.2"
        )
        parser.add_argument(
            "--link", default=settings.VAE_LINK_ROOT, metavar="URL", help="link root (%(default)s)"
        )
        parser.add_argument(
            "--files", type=Path, metavar="FOLDER", help="keep downloaded files here, by SHA-256"
        )
        parser.add_argument(
            "--once", action="store_true", help="leave when the input has ended and been answered"
        )

    def handle(self, *, credentials: Path | None, **options: Any) -> None:
        if not options["services"]:
            raise CommandError("--services is empty.")
        vehicle = Vehicle(read_credentials(credentials), options)
        asyncio.run(vehicle.drive())
        if vehicle.refused:
            raise CommandError("The server refused what was sent.")


class Vehicle:
    def __init__(self, credentials: dict[str, str], options: dict[str, Any]) -> None:
        self.credentials = credentials
        self.options = options
        self.position: Frame | None = options["position"]
        self.typed: asyncio.Queue[bytes] = asyncio.Queue()
        self.unanswered: dict[str, Frame] = {}  # Sent again after a reconnect.
        self.uplinks: dict[str, Frame] = {}  # By msgId, to show which one was lost.
        self.answered = asyncio.Event()
        self.downloads: dict[str, asyncio.Task[None]] = {}
        self.ids = count(1)
        self.was_connected = self.refused = self.done = False

    async def drive(self) -> None:
        loop = asyncio.get_running_loop()

        def read_input() -> None:
            # Unbuffered, since a thread that holds a buffer's lock stops the interpreter from exiting.
            with (
                contextlib.suppress(OSError, RuntimeError),
                open(0, "rb", buffering=0, closefd=False) as lines,
            ):
                for line in lines:
                    loop.call_soon_threadsafe(self.typed.put_nowait, line)
                loop.call_soon_threadsafe(self.typed.put_nowait, b"")

        threading.Thread(target=read_input, daemon=True).start()
        async with new_session() as http:
            while not self.done:
                try:
                    await self.connect(http)
                except Unreachable as error:
                    if not self.was_connected:
                        raise
                    print(f"{error} Trying again.", file=sys.stderr, flush=True)
                    await asyncio.sleep(2)

    async def connect(self, http: aiohttp.ClientSession) -> None:
        token = await fetch_token(http, self.options["api"], self.credentials)
        url = f"{self.options['link'].rstrip('/')}/link/v1"
        try:
            async with http.ws_connect(
                url, headers={"Authorization": f"Bearer {token}"}, heartbeat=20
            ) as socket:
                await self.register(socket)
                sender = asyncio.create_task(self.send_typed(socket))
                try:
                    async for message in socket:
                        if message.type == aiohttp.WSMsgType.TEXT:
                            await self.receive(socket, message.json())
                finally:
                    sender.cancel()
        except (aiohttp.ClientError, OSError) as error:
            raise Unreachable(f"{describe(error, 10)}. Is {url} the link? See --link.") from None
        if socket.close_code == 4409:
            raise CommandError("Another connection has taken this ueId.")
        if not self.done:
            raise Unreachable(f"The connection was closed with code {socket.close_code}.")

    async def register(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        ue_id, services = self.options["ue_id"], self.options["services"]
        await socket.send_json(
            {"type": "register", "id": "0", "ueId": ue_id, "serviceIds": services, "accepts": ["undelivered"]}
        )
        message = await socket.receive()
        if message.type != aiohttp.WSMsgType.TEXT:
            link = self.options["link"]
            raise Unreachable(
                f"{link} closed with code {socket.close_code}. Is it this server's link? See --link."
            )
        if problem := message.json().get("problem"):
            raise (Unreachable if problem["status"] >= 500 else CommandError)(
                f"Cannot register: {problem['detail']}"
            )
        self.was_connected = True
        print(
            f"Connected as {ue_id}. Type a line to send it to service {services[0]}; Ctrl-C leaves.",
            flush=True,
        )
        for frame in filter(None, [self.position, *self.unanswered.values()]):
            await socket.send_json(frame)

    async def send_typed(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        while line := await self.typed.get():
            if frame := self.frame_for(line.rstrip(b"\r\n")):
                frame["id"] = str(frame.get("id") or next(self.ids))
                if frame.get("type") == "uplink":  # So that sending it again cannot double it.
                    msg_id = frame.setdefault("msgId", secrets.token_hex(8))
                    self.uplinks[str(msg_id)] = frame
                    if len(self.uplinks) > REMEMBERED:
                        del self.uplinks[next(iter(self.uplinks))]
                if frame.get("type") == "position":
                    self.position = {name: value for name, value in frame.items() if name != "id"}
                if frame.get("type") not in ("ack", "error"):
                    self.unanswered[frame["id"]] = frame
                await socket.send_json(frame)
        self.typed.put_nowait(b"")  # The next connection's sender must see the end too.
        if self.options["once"]:
            while self.unanswered:
                await self.answered.wait()
                self.answered.clear()
            await asyncio.sleep(0.5)  # Time for held messages to arrive.
            await asyncio.gather(*self.downloads.values())
            self.done = True
            await asyncio.shield(socket.close())

    def frame_for(self, line: bytes) -> Frame | None:
        if not line.startswith(b"{"):
            payload = base64.b64encode(line).decode()
            return (
                {"type": "uplink", "serviceId": self.options["services"][0], "payload": payload}
                if line
                else None
            )
        try:
            return json.loads(line)
        except ValueError as error:
            print(
                f"Not sent: a line that starts with {{ must be a JSON frame. {error}",
                file=sys.stderr,
                flush=True,
            )
            return None

    async def receive(self, socket: aiohttp.ClientWebSocketResponse, frame: Frame) -> None:
        print(f"received: {readable(frame)}", flush=True)
        if frame["type"] in ("ack", "error"):
            self.unanswered.pop(frame.get("id", ""), None)
            self.refused |= frame["type"] == "error"
            self.answered.set()
        elif frame["type"] != "file":
            await socket.send_json({"type": "ack", "id": frame["id"]})
            if frame["type"] == "undelivered" and (lost := self.uplinks.pop(frame["msgId"], None)):
                print(f"not delivered: {readable(lost)}", flush=True)
            if frame.get("delivStReqInd"):
                await socket.send_json(success_report(frame))
        elif frame["id"] not in self.downloads:
            self.downloads[frame["id"]] = asyncio.create_task(self.download(socket, frame))

    async def download(self, socket: aiohttp.ClientWebSocketResponse, frame: Frame) -> None:
        """Without an answer from us, the frame comes again."""
        try:
            async with new_session() as http:
                token = await fetch_token(http, self.options["api"], self.credentials)
                print(await fetch_file(http, token, frame, self.options["files"]), flush=True)
            await socket.send_json({"type": "ack", "id": frame["id"]})
        except (CommandError, aiohttp.ClientError, OSError) as error:
            print(
                f"Cannot download {readable(frame['fileDisplayUri'])}: {error}", file=sys.stderr, flush=True
            )
        finally:
            del self.downloads[frame["id"]]
