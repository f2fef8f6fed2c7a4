"""One HTTP/2 connection (RFC 9113) on asyncio. The h2 library keeps its frames, states and windows."""

import asyncio
import contextlib
import re
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from typing import NamedTuple, Self

import aiohttp
import h2.config
import h2.connection
import h2.exceptions
import h2.settings
from h2 import events
from h2.errors import ErrorCodes
from h2.settings import SettingCodes
from hyperframe.frame import DataFrame, Frame, GoAwayFrame, RstStreamFrame, SettingsFrame
from multidict import CIMultiDict
from yarl import URL

from apps.core.outbox.connector import NO_BODY
from apps.core.outbox.dialling import is_old
from apps.core.outbox.failures import Failure

HEADERS = {"User-Agent": "vae-server", "Accept-Encoding": "identity"}  # In both protocols.
STREAM_WINDOW = 4 * 1024 * 1024
CONNECTION_WINDOW = 16 * 1024 * 1024
IDLE = 15.0  # As aiohttp keeps an HTTP/1.1 connection.
MAX_STREAMS = 128
MAX_IDLE_FRAMES = 4000  # In a row, while no request gets any further.
READ = 32 * 1024
ILLEGAL = re.compile(rb"[\0\r\n]")


class Unprocessed(Exception):
    """The peer says that it did nothing with the request, so it is safe to send again (section 8.7)."""


class Http1Required(Exception):
    pass


class Request(NamedTuple):
    method: str
    url: URL
    headers: Mapping[str, str]
    body: bytes | None
    pauses: aiohttp.ClientTimeout

    def fields(self) -> list[tuple[bytes, bytes]]:
        url = self.url
        fields = {
            ":method": self.method,
            ":scheme": url.scheme,
            ":authority": url.host_port_subcomponent or "",
        }
        fields |= {":path": url.raw_path_qs, "accept": "*/*"}
        fields |= {name.lower(): value for name, value in {**HEADERS, **self.headers}.items()}
        if url.raw_user or url.raw_password:
            login = aiohttp.encode_basic_auth(url.user or "", url.password or "", "latin1")
            fields.setdefault("authorization", login)
        if self.body is not None:
            fields["content-length"] = str(len(self.body))
        encoded = [(name.encode(), value.encode()) for name, value in fields.items()]
        if any(ILLEGAL.search(value) for _, value in encoded):
            raise ValueError("A header holds a control character")
        return encoded


class Response:
    """One stream. It offers those parts of aiohttp's response that the door's callers use."""

    def __init__(self, connection: "Connection", stream_id: int, request: Request) -> None:
        self.status = 0
        self.headers: CIMultiDict[str] = CIMultiDict()
        self.id, self.unsent = stream_id, memoryview(request.body or b"")
        self.pieces: deque[bytes] = deque()
        self.received, self.ended = 0, False
        self.error: Exception | None = None
        self.changed = asyncio.Event()
        self._connection, self._silence = connection, request.pauses.sock_read

    @property
    def content(self) -> Self:
        return self

    @property
    def content_length(self) -> int | None:
        length = self.headers.get("Content-Length", "")
        return int(length) if length.isdecimal() else None

    def at_eof(self) -> bool:
        return self.ended and not self.pieces

    async def read(self, size: int) -> bytes:
        while not (self.pieces or self.ended):
            await self.wait()
        piece = self.pieces.popleft() if self.pieces else b""
        if len(piece) > size:
            self.pieces.appendleft(piece[size:])
        self._connection.consumed(self, min(len(piece), size))
        return piece[:size]

    async def iter_any(self) -> AsyncIterator[bytes]:
        while piece := await self.read(STREAM_WINDOW):
            yield piece

    async def wait(self) -> None:
        if self.error:
            raise aiohttp.ClientPayloadError if self.status else self.error
        self.changed.clear()
        try:
            async with asyncio.timeout(self._silence):
                await self.changed.wait()
        except (TimeoutError, asyncio.CancelledError):
            self._connection.retire()  # It may have gone silent. Its other requests can still finish.
            raise

    def fail(self, error: Exception) -> None:
        self.unsent = memoryview(b"")
        self.error = self.error or error
        self.changed.set()

    def release(self) -> None:
        self._connection.release(self)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        self.release()


class _Flood(Exception):
    pass


class _Protocol(h2.connection.H2Connection):
    idle_frames = 0

    def _receive_frame(self, frame: Frame) -> list[events.Event]:
        """Each frame takes time from all other peers, and not each becomes an event."""
        self.idle_frames += 1
        if self.idle_frames > MAX_IDLE_FRAMES:
            raise _Flood
        return super()._receive_frame(frame)

    def _receive_data_frame(self, frame: DataFrame) -> tuple[list[Frame], list[events.Event]]:
        """h2 would repeat our reset for each frame in flight, which servers take for an attack.

        It would also end the whole connection for one wrong Content-Length, so we compare that ourselves.
        """
        if stream := self.streams.get(frame.stream_id):
            stream._expected_content_length = None
        replies, found = super()._receive_data_frame(frame)
        return [reply for reply in replies if not isinstance(reply, RstStreamFrame)], found

    def _receive_goaway_frame(self, frame: GoAwayFrame) -> tuple[list[Frame], list[events.Event]]:
        """h2 would take no more frames, though the answers to earlier streams still come (section 6.8)."""
        event = events.ConnectionTerminated()
        event.last_stream_id = frame.last_stream_id
        return [], [event]


class Connection:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, on_change: Callable[[], None]
    ) -> None:
        """`on_change` is called when a request may find room, or the connection has ended."""
        self.usable = True
        self._opened_at = time.monotonic()
        self.streams: dict[int, Response] = {}
        self._reader, self._writer, self._on_change = reader, writer, on_change
        self._h2 = _Protocol(h2.config.H2Configuration(validate_inbound_headers=False))
        self._h2.local_settings = h2.settings.Settings(
            initial_values={
                SettingCodes.ENABLE_PUSH: 0,
                SettingCodes.INITIAL_WINDOW_SIZE: STREAM_WINDOW,
                SettingCodes.MAX_HEADER_LIST_SIZE: self._h2.DEFAULT_MAX_HEADER_LIST_SIZE,
            }
        )
        self._idle: asyncio.TimerHandle | None = None
        self.reading: asyncio.Task[None] | None = None

    async def greet(self) -> bool:
        """Whether the peer speaks HTTP/2. No request goes out before its SETTINGS have come."""
        self._h2.initiate_connection()
        self._h2.increment_flow_control_window(CONNECTION_WINDOW)
        self._flush()
        head = await self._reader.readexactly(9)
        if head[0] or head[3] != SettingsFrame.type:
            return False
        try:
            self._receive(head + await self._reader.readexactly(int.from_bytes(head[:3])))
        except h2.exceptions.ProtocolError:
            return False
        self.reading = asyncio.create_task(self._read())
        self._rest()
        return True

    @property
    def has_room(self) -> bool:
        limit = min(self._h2.remote_settings.max_concurrent_streams, MAX_STREAMS)
        return self.usable and len(self.streams) < limit

    async def send(self, request: Request) -> Response:
        """Needs `has_room`. Returns once the status has come."""
        fields, stream_id = request.fields(), self._h2.get_next_available_stream_id()
        self._h2.send_headers(stream_id, fields, end_stream=not request.body)
        response = self.streams[stream_id] = Response(self, stream_id, request)
        if self._idle:
            self._idle.cancel()
        if is_old(self._opened_at):
            self.retire()
        try:
            self._send_body(response)
            self._flush()
            while not response.status:
                await response.wait()
        except BaseException:
            response.release()
            raise
        return response

    def consumed(self, response: Response, size: int) -> None:
        if size and not self._writer.is_closing():
            self._h2.acknowledge_received_data(size, response.id)
            self._flush()

    def release(self, response: Response) -> None:
        if not self.streams.pop(response.id, None):
            return
        if (stream := self._h2.streams.get(response.id)) and not stream.closed:
            with contextlib.suppress(h2.exceptions.ProtocolError):
                self._h2.reset_stream(response.id, ErrorCodes.CANCEL)
            self._flush()
        self.consumed(response, sum(map(len, response.pieces)))
        self._rest()

    def retire(self) -> None:
        """Takes no more requests, and closes after the last answer."""
        self.usable = False
        self._rest()

    def close(self, reason: str = "") -> None:
        self.usable = False
        for response in self.streams.values():
            response.fail(
                Failure(f"HTTP/2 failed: {reason}") if reason else aiohttp.ServerDisconnectedError()
            )
        self.streams.clear()
        for pending in (self._idle, self.reading):
            if pending:
                pending.cancel()
        if not self._writer.is_closing():
            self._h2.close_connection()
            self._flush()
        self._writer.transport.abort()
        self._on_change()

    def _rest(self) -> None:
        if not self.streams:
            if not self.usable:
                return self.close()
            self._idle = asyncio.get_running_loop().call_later(IDLE, self.close)
        return self._on_change()

    def _flush(self) -> None:
        if (data := self._h2.data_to_send()) and not self._writer.is_closing():
            self._writer.write(data)

    def _send_body(self, response: Response) -> None:
        """As much as the windows allow. The rest follows when they open."""
        with contextlib.suppress(h2.exceptions.StreamClosedError):  # Its reset is among the next events.
            while response.unsent:
                size = min(self._h2.local_flow_control_window(response.id), self._h2.max_outbound_frame_size)
                if size <= 0:
                    return
                piece, response.unsent = response.unsent[:size], response.unsent[size:]
                self._h2.send_data(response.id, bytes(piece), end_stream=not response.unsent)
                self._h2.idle_frames = 0

    async def _read(self) -> None:
        reason = ""
        try:
            while data := await self._reader.read(READ):
                self._receive(data)
                if len(data) == READ:
                    await asyncio.sleep(0)  # Buffered data would keep other peers waiting.
        except _Flood:
            reason = "it sends frames without end"
        except (h2.exceptions.ProtocolError, ValueError):
            reason = "it broke the protocol"
        except OSError:
            pass
        finally:
            self.close(reason)

    def _receive(self, data: bytes) -> None:
        for event in self._h2.receive_data(data):
            response = self.streams.get(getattr(event, "stream_id", 0))
            if isinstance(event, events.DataReceived):
                kept = len(event.data) if response and not response.ended else 0
                self._h2.acknowledge_received_data(event.flow_controlled_length - kept, event.stream_id)
            if isinstance(event, events.WindowUpdated | events.RemoteSettingsChanged):
                for each in self.streams.values():
                    self._send_body(each)
            elif isinstance(event, events.ConnectionTerminated):
                for each in self.streams.values():
                    if each.id > (event.last_stream_id or 0):
                        each.fail(Unprocessed())
                self.retire()
            elif response:
                self._pass_on(event, response)
        self._flush()

    def _pass_on(self, event: events.Event, response: Response) -> None:
        match event:
            case events.ResponseReceived():
                fields = [(n.decode("latin1"), v.decode(errors="surrogateescape")) for n, v in event.headers]
                response.headers.extend(fields)
                if not 200 <= (status := int(response.headers.pop(":status", ""))) <= 999:
                    raise ValueError(status)
                response.status, response.ended = status, status in NO_BODY
            case events.DataReceived() if event.data and not response.ended:
                response.pieces.append(event.data)
                response.received += len(event.data)
            case events.StreamEnded() if response.status and not response.ended:
                response.ended = response.content_length in (None, response.received)
                if not response.ended:
                    response.fail(aiohttp.ClientPayloadError())
            case events.StreamReset(error_code=ErrorCodes.REFUSED_STREAM):
                response.fail(Unprocessed())
            case events.StreamReset(error_code=ErrorCodes.HTTP_1_1_REQUIRED):
                response.fail(Http1Required())
            case events.StreamReset(error_code=code):
                response.fail(Failure(f"The request was reset: HTTP/2 {getattr(code, 'name', code)}"))
            case _:
                return
        self._h2.idle_frames = 0
        response.changed.set()
