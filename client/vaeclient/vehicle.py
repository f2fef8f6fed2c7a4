import asyncio
import hashlib
import logging
from collections.abc import Iterable
from datetime import datetime
from functools import partial
from math import isfinite
from pathlib import Path
from typing import Any
from uuid import uuid4

from vaeclient import documents, incoming
from vaeclient.client import FilePath, Login, client_for
from vaeclient.documents import Document, document, names
from vaeclient.downloads import Downloads
from vaeclient.errors import DownloadFailed, VaeError
from vaeclient.inbox import LATER, TAKEN, Inbox, Verdict
from vaeclient.link import Link, Trace
from vaeclient.segments import Segments
from vaeclient.sockets import StatusHook

logger = logging.getLogger("vaeclient")

ROOM = 256  # Frames that wait for the program. The server sends only 64 ahead, but those may expire.
_ANYWHERE = 2e7  # Metres. It stands for an infinite accuracy, which JSON cannot hold.


class Vehicle(Inbox):
    """One vehicle or MSGin5G device. Use it in `async with`, and read what arrives with `async for`.

    `client` is a `Client`, or the credentials for one. Further keywords here and in the methods are further
    fields of the frame, under their JSON names.
    """

    def __init__(
        self,
        ue_id: str,
        client: Login = None,
        *,
        services: Iterable[str] = (),
        accepts: Iterable[str] = (),
        files: FilePath | None = None,
        on_status: StatusHook | None = None,
        trace: Trace | None = None,
        **fields: Any,
    ) -> None:
        super().__init__(client_for(client), ROOM)
        self.ue_id = ue_id
        registration = document(
            fields,
            type="register",
            ueId=ue_id,
            serviceIds=names(services, "services"),
            accepts=sorted({"undelivered", "withdraw", *names(accepts, "accepts")}),
        )
        self._link = Link(self.client, registration, self._arrived, self._stop_receiving, on_status, trace)
        self._downloads = None if files is None else Downloads(self.client, Path(files), ue_id)
        self._fetching: set[asyncio.Task[Path]] = set()
        self._segments = Segments()

    async def _start(self) -> None:
        await self._link.open()

    async def _stop(self) -> None:
        for download in self._fetching:
            download.cancel()
        try:
            await self._once.close()
        finally:
            await self._link.close()

    @property
    def connected(self) -> bool:
        return self._link.connected

    def reconnect(self) -> None:
        """Drops the connection now. Call it when the network has changed, and no ping need find that out."""
        self._link.drop()

    async def move(
        self,
        lat: float,
        lon: float,
        *,
        speed: float | None = None,
        heading: float | None = None,
        time: datetime | None = None,
        accuracy: float | None = None,
        **fields: Any,
    ) -> None:
        """In degrees and m/s. It never waits, and the latest position is sent again after a reconnect.

        With the `time` of its fix, a position stops counting once it is old. With its `accuracy` in metres,
        a coarse one causes no false entry or exit of a zone.
        """
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            raise ValueError(f"{lat}, {lon} is not a latitude and a longitude.")
        speed, heading = (None if each is None or not isfinite(each) else each for each in (speed, heading))
        if isinstance(accuracy, float) and not isfinite(accuracy):
            accuracy = _ANYWHERE if accuracy > 0 else None
        measured = {"speed": speed, "heading": heading, "time": time, "accuracy": accuracy}
        self._link.move(document(fields, type="position", lat=lat, lon=lon, **measured))

    async def send(
        self,
        service: str,
        payload: bytes | str,
        *,
        geo_id: str | None = None,
        msg_id: str | None = None,
        **fields: Any,
    ) -> str:
        """An uplink. Returns its msgId once the server has stored it. If it is lost, `Undelivered` comes."""
        msg_id, payload = msg_id or uuid4().hex, documents.binary(payload)
        await self._link.ask(
            document(fields, type="uplink", serviceId=service, payload=payload, geoId=geo_id, msgId=msg_id)
        )
        return msg_id

    async def send_message(
        self,
        to: tuple[str, str],
        text: str,
        *,
        store: bool = True,
        report: bool = True,
        msg_id: str | None = None,
        **fields: Any,
    ) -> str:
        """An MSGin5G message. Returns its msgId, which its `MessageReport` will name."""
        message = documents.message(to, text, msg_id, store, report, fields)
        return documents.require_accepted(await self.request("message", **message), message["msgId"])

    async def subscribe(self, *, geo_id: str | None = None, topic: str | None = None) -> None:
        """Counts as being in that area, or follows that MSGin5G topic. It outlasts the connection."""
        await self.request("subscribe", geoId=geo_id, msgTopic=topic)

    async def unsubscribe(self, *, geo_id: str | None = None, topic: str | None = None) -> None:
        await self.request("unsubscribe", geoId=geo_id, msgTopic=topic)

    async def join(self, group_id: str, *, ue_id: str | None = None) -> None:
        """Only the group's leader may name another vehicle."""
        await self.request("join", groupId=group_id, ueId=ue_id)

    async def leave(self, group_id: str, *, ue_id: str | None = None) -> None:
        await self.request("leave", groupId=group_id, ueId=ue_id)

    async def hang_up(self, session_id: str) -> None:
        await self.request("hangup", sessionId=session_id)

    async def discover(self, geo_id: str, service: str) -> str:
        """The API root of the server that offers this service there."""
        return str((await self.request("discover", geoId=geo_id, serviceId=service))["apiRoot"])

    async def set_services(self, services: Iterable[str]) -> None:
        await self._link.ask(self._link.registration | {"serviceIds": names(services, "services")})

    async def request(self, frame_type: str, /, **fields: Any) -> Document:
        """Sends a frame of any type until it is answered, and returns the `ack`."""
        return await self.send_frame(document(fields, type=frame_type))

    async def send_frame(self, frame: Document) -> Document:
        """As `request`, for a frame that is made already. An `ack` or `error` gets no answer, so {}."""
        if frame.get("type") in ("ack", "error"):
            self._link.require_open()
            self._link.write_answer(frame)
            return {}
        return await self._link.ask(frame)

    def _arrived(self, frame: Document, text: str | bytes) -> None:
        whole: Document | None = frame
        if frame["type"] == "message" and frame.get("segInd"):
            if not frame["segParams"].get("lastSegFlag"):
                # The server sends only 64 segments ahead. It is the last one's answer that ends the delivery.
                self._segments.add(frame)
                self._link.answer(frame["id"])
                return
            whole = self._segments.join(frame)
        # Not the id alone: a server that is restored from a backup gives ids out again.
        content = text.encode() if isinstance(text, str) else text
        key = hashlib.blake2b(content, digest_size=16).digest() if "id" in frame else object()
        verdict = self._once.run(key, partial(self._take, whole))
        if "id" in frame:
            verdict.add_done_callback(partial(self._answer, frame))

    def _answer(self, frame: Document, verdict: asyncio.Task[Verdict]) -> None:
        if not verdict.cancelled() and not verdict.result().later:
            self._link.answer(frame["id"], verdict.result().refusal)
            if frame["type"] == "message" and frame.get("segInd"):
                self._segments.forget(frame)

    async def _take(self, frame: Document | None) -> Verdict:
        if not self._receiving:
            return LATER
        if frame is None:
            return Verdict("A segment is missing, or the message is too long")
        try:
            item = await self._download(frame) if frame["type"] == "file" else incoming.from_frame(frame)
        except DownloadFailed as error:
            logger.warning("Cannot download %r: %s", frame.get("fileDisplayUri"), error)
            return Verdict(str(error))
        except VaeError as error:
            logger.warning("Cannot download %r now: %s", frame.get("fileDisplayUri"), error)
            return LATER
        except incoming.UNREADABLE as error:
            logger.warning("A %r frame cannot be read, and is refused: %r", frame["type"], error)
            return Verdict("The frame cannot be read")
        verdict = await self._hand_over(item)
        if verdict == TAKEN and frame["type"] == "message" and frame.get("delivStReqInd"):
            # Before the ack: if we die in between, the message comes again and so does the report.
            try:
                await self.request("report", **documents.success_report(frame))
            except VaeError as error:
                logger.warning("The report on message %r was not taken: %s", frame["msgId"], error)
        return verdict

    async def _download(self, frame: Document) -> incoming.File:
        if not self._downloads:
            raise DownloadFailed("This vehicle has no folder for files.")
        download = asyncio.create_task(self._downloads.fetch(frame))
        self._fetching.add(download)
        download.add_done_callback(self._fetching.discard)
        return incoming.File(
            frame, frame["fileDisplayUri"], await download, frame["fileSize"], frame["sha256"]
        )
