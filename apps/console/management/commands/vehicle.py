import asyncio
import base64
import contextlib
import json
import secrets
import sys
import tempfile
import threading
from argparse import ArgumentParser, ArgumentTypeError
from itertools import count
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.management import CommandError

from apps.console.trial import (
    ClientCommand,
    as_command_errors,
    new_client,
    read_credentials,
    readable,
    say_trying_again,
)
from apps.core.runtime.commands import comma_list
from vaeclient import (
    CONFIGURATIONS,
    Client,
    File,
    Incoming,
    Problem,
    Replaced,
    Undelivered,
    Unreachable,
    VaeError,
    Vehicle,
)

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
        parser.add_argument("--accuracy", type=float, metavar="METRES", help="how far off --position may be")
        parser.add_argument("--pedestrian", action="store_true", help="register with the ueType PEDESTRIAN")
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
        if (accuracy := options.get("accuracy")) is not None and not (options["position"] and accuracy >= 0):
            raise CommandError("--accuracy needs a --position, and must be 0 or more metres.")
        client = new_client(read_credentials(credentials), options["api"], options["link"])
        with tempfile.TemporaryDirectory() as scratch, as_command_errors():
            terminal = Terminal(client, options, Path(scratch))
            asyncio.run(terminal.drive())
        if terminal.refused:
            raise CommandError("The server refused what was sent.")


class Terminal:
    """Between the keyboard, the screen and a vehicle."""

    def __init__(self, client: Client, options: dict[str, Any], scratch: Path) -> None:
        self.options = options
        self.vehicle = Vehicle(
            options["ue_id"],
            client,
            services=options["services"],
            accepts=CONFIGURATIONS,
            ueType="PEDESTRIAN" if options.get("pedestrian") else None,
            files=options["files"] or scratch,
            on_status=self.show_status,
            trace=self.show_frame,
        )
        self.unanswered: set[str] = set()  # The ids of typed frames.
        self.uplinks: dict[str, Frame] = {}  # By msgId, to show which one was lost.
        self.downloads: set[str] = set()
        self.ids = count(1)
        self.refused = False

    async def drive(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(self.vehicle.client)
            await self.vehicle.client.token()
            if position := self.options["position"]:
                await self.vehicle.move(
                    position["lat"], position["lon"], accuracy=self.options.get("accuracy")
                )
            try:
                await stack.enter_async_context(self.vehicle)
            except Unreachable as error:
                raise CommandError(f"{error} Is it this server's link? See --link.") from None
            except Problem as problem:
                advice = " Is it this server's link? See --link." * (problem.status == 401)
                raise CommandError(f"Cannot register: {problem.detail}{advice}") from None
            typing = asyncio.create_task(self.send_typed())
            try:
                await self.vehicle.serve(self.receive)
            except Replaced:
                raise CommandError("Another connection has taken this ueId.") from None
            finally:
                typing.cancel()

    async def send_typed(self) -> None:
        typed = typed_lines()
        async with asyncio.TaskGroup() as sending:
            while line := await typed.get():
                if frame := self.frame_for(line.rstrip(b"\r\n")):
                    sending.create_task(self.send(frame))
        if self.options["once"]:
            await self._await_held()
            while self.downloads:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            await self.vehicle.close()

    async def _await_held(self) -> None:
        """Gives held messages time to arrive, however busy the server is.

        A link reads a backlog after the round of writes in which it was asked for. So the answer to a second
        write, which changes nothing, comes behind what was held.
        """
        with contextlib.suppress(VaeError):  # `serve` raises what has ended the vehicle.
            for _ in range(2):
                await self.vehicle.unsubscribe(geo_id=secrets.token_hex(8))
        await asyncio.sleep(0.5)  # For those that our answers make room for, or that a worker sends.

    async def send(self, frame: Frame) -> None:
        frame["id"] = str(frame.get("id") or next(self.ids))
        if frame.get("type") == "uplink":  # So that sending it again cannot double it.
            self.uplinks[str(frame.setdefault("msgId", secrets.token_hex(8)))] = frame
            if len(self.uplinks) > REMEMBERED:
                del self.uplinks[next(iter(self.uplinks))]
        self.unanswered.add(frame["id"])
        try:
            await self.vehicle.send_frame(frame)
        except (VaeError, ValueError) as error:
            self.refused = True
            if isinstance(error, ValueError) or getattr(error, "status", 0) == 413:  # No frame said so.
                print(f"Not sent: {error}", file=sys.stderr, flush=True)
        finally:
            self.unanswered.discard(frame["id"])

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

    def show_status(self, fault: VaeError | None) -> None:
        if fault:
            say_trying_again(fault)
            return
        ue_id, service = self.options["ue_id"], self.options["services"][0]
        print(
            f"Connected as {ue_id}. Type a line to send it to service {service}; Ctrl-C leaves.", flush=True
        )

    def show_frame(self, way: str, frame: Frame) -> None:
        if way == "sent":
            if frame.get("type") in ("ack", "error"):
                self.downloads.discard(frame["id"])
            return
        if frame["type"] == "file":
            self.downloads.add(frame["id"])
        if frame["type"] != "ack" or frame["id"] in self.unanswered:
            print(f"received: {readable(frame)}", flush=True)

    def receive(self, item: Incoming) -> None:
        if isinstance(item, Undelivered) and (lost := self.uplinks.pop(item.msg_id, None)):
            print(f"not delivered: {readable(lost)}", flush=True)
        elif isinstance(item, File):
            if not self.options["files"]:
                item.path.unlink(missing_ok=True)
            where = f"as {item.path}" if self.options["files"] else "and dropped it (see --files)"
            print(f"downloaded: {item.size} bytes with the right SHA-256, {where}", flush=True)


def typed_lines() -> asyncio.Queue[bytes]:
    """An empty one is the end."""
    loop, typed = asyncio.get_running_loop(), asyncio.Queue[bytes]()

    def read() -> None:
        # Unbuffered, since a thread that holds a buffer's lock stops the interpreter from exiting.
        with contextlib.suppress(OSError, RuntimeError), open(0, "rb", buffering=0, closefd=False) as lines:
            for line in lines:
                loop.call_soon_threadsafe(typed.put_nowait, line)
            loop.call_soon_threadsafe(typed.put_nowait, b"")

    threading.Thread(target=read, daemon=True).start()
    return typed
