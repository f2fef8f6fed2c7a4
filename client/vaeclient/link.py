"""The device link's rules: register first, and send a frame again until it is answered."""

import asyncio
import json
import logging
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import count
from typing import NamedTuple

from vaeclient.client import Client
from vaeclient.documents import Document, encode
from vaeclient.errors import Closed, Problem, Unreachable
from vaeclient.pauses import Pauses
from vaeclient.sockets import Hangup, LastingSocket, Outgoing, Socket, StatusHook, read

logger = logging.getLogger("vaeclient")

Trace = Callable[[str, Document], object]

WINDOW = 256  # Frames without an answer. Further senders wait for their turn.
MAX_FRAME = 1024 * 1024
TOO_BIG = 1009
REGISTER, POSITION = "0", "position"


class _Request(NamedTuple):
    frame: Document
    text: str
    answer: asyncio.Future[Document | BaseException]


class Link(LastingSocket):
    def __init__(
        self,
        client: Client,
        registration: Document,
        on_frame: Callable[[Document, str | bytes], None],
        on_end: Callable[[BaseException], None],
        on_status: StatusHook | None,
        trace: Trace | None,
    ) -> None:
        super().__init__(client, [f"{root}/link/v1" for root in client.links], self._end, on_status)
        self.registration = registration
        self._on_frame, self._on_failure = on_frame, on_end
        self._trace: Trace = (lambda *_: None) if trace is None else trace
        self._position: Document | None = None
        self._asked_position: Document | None = None  # Newer than `_position`, and not answered yet.
        self._time_checked = False
        self._requests: dict[str, _Request] = {}
        self._outgoing = Outgoing()
        self._window = asyncio.Semaphore(WINDOW)
        self._ids = count(1)
        self._ending: BaseException | None = None

    def require_open(self) -> None:
        if self._ending:
            raise self._ending
        if not self._task:
            raise Closed("The vehicle is not connected yet. Use it in `async with`.")

    def move(self, position: Document) -> None:
        """Only the latest position matters, so none piles up while we are offline."""
        if self._ending:
            raise self._ending
        if "time" in position and not self._time_checked:  # Only an `ack` can warn of a wrong clock.
            position = position | {"id": POSITION}
        text = _text_of(position)
        if not _adds_nothing(position, self._position):
            self._position, self._asked_position = position, None
        if self.connected:
            self._send(POSITION, position, text)

    def answer(self, frame_id: str, refusal: str = "") -> None:
        frame: Document = {"type": "error" if refusal else "ack", "id": frame_id}
        if refusal:
            frame["problem"] = {"status": 422, "detail": refusal[:1000].encode(errors="replace").decode()}
        self.write_answer(frame)

    def write_answer(self, frame: Document) -> None:
        self._send(("answer", str(frame.get("id"))), frame, _text_of(frame))

    async def ask(self, frame: Document) -> Document:
        """Returns the `ack`. Without a connection it waits for one, however long that takes."""
        frame = json.loads(encode(frame))  # A repeat must not differ, as a timedelta's time would.
        if frame.get("type") == "position" and not _adds_nothing(frame, self._position):
            self._asked_position = frame
        try:
            return await self._insist(frame)
        finally:
            if self._asked_position is frame:
                self._asked_position = None

    async def _insist(self, frame: Document) -> Document:
        pauses, full = Pauses(self.client.longest_pause), None
        async with self._window:
            while True:
                answer = await self._ask_once(frame)
                if answer["type"] == "ack":
                    self._keep(frame)
                    return answer
                problem = Problem(answer.get("problem", {}), answer.get("retryAfter", 0.0))
                if problem.status == 429:  # A limit may last, which the caller must learn.
                    full = full or Pauses(self.client.longest_pause, self.client.patience)
                    if await full.wait():
                        continue
                if problem.status != 503:
                    raise problem
                await pauses.wait(problem.retry_after)

    def _keep(self, frame: Document) -> None:
        """What the next connection must begin with."""
        lasting = {name: value for name, value in frame.items() if name != "id"}
        if frame["type"] == "register":
            self.registration = lasting
        elif frame is self._asked_position:
            self._position = lasting

    async def _ask_once(self, frame: Document) -> Document:
        self.require_open()
        frame_id = str(frame.get("id", ""))
        while not frame_id or frame_id in self._requests:
            frame_id = f"c-{next(self._ids)}"
        frame = frame | {"id": frame_id}
        request = _Request(frame, _text_of(frame), asyncio.get_running_loop().create_future())
        self._requests[frame_id] = request
        try:
            if self.connected:
                self._send(frame_id, frame, request.text)
            answer = await request.answer
        finally:
            del self._requests[frame_id]
            self._outgoing.frames.pop(frame_id, None)
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def _send(self, key: object, frame: Document, text: str) -> None:
        self._trace("sent", frame)
        self._outgoing.put(key, text)

    async def _converse(self, socket: Socket) -> None:
        await self._register(socket)
        waiting = self._outgoing.frames.items()  # Of these, only our answers keep their place.
        self._outgoing.frames = {key: text for key, text in waiting if isinstance(key, tuple)}
        self._send_again()
        writer = asyncio.create_task(self._outgoing.write_to(socket))
        try:
            self._ready()
            while True:
                self._receive(await read(socket))
        except Hangup as hangup:
            if hangup.code == TOO_BIG:
                self._give_up_largest()
            raise
        finally:
            writer.cancel()

    def _send_again(self) -> None:
        """Positions keep their order. Otherwise the vehicle would seem to go back, and cross zones twice."""
        frames = [
            (key, each.frame, each.text) for key, each in self._requests.items() if not each.answer.done()
        ]
        if self._position and not self._asked_position:
            older = [
                place for place, (_, frame, _) in enumerate(frames, 1) if frame.get("type") == "position"
            ]
            frames.insert(max(older, default=0), (POSITION, self._position, encode(self._position)))
        for key, frame, text in frames:
            self._send(key, frame, text)

    async def _register(self, socket: Socket) -> None:
        await socket.send_str(encode(self.registration | {"id": REGISTER}))
        async with asyncio.timeout(self.client.timeout):
            answer = _parse(await read(socket))
        if answer["type"] != "ack":
            raise Problem(answer.get("problem", {"status": 502, "detail": "register got no ack."}))

    def _receive(self, text: str | bytes) -> None:
        frame = _parse(text)
        self._trace("received", frame)
        if frame["type"] not in ("ack", "error"):
            self._on_frame(frame, text)
            return
        if "warning" in frame:
            self.client.warn(str(frame["warning"]))
        if request := self._requests.get(frame.get("id", "")):
            if not request.answer.done():
                request.answer.set_result(frame)
        elif frame["type"] == "ack":
            self._time_checked |= frame.get("id") == POSITION
        elif "problem" in frame and frame.get("id", POSITION) == POSITION:
            logger.warning("The server refused a position: %s", Problem(frame["problem"]))

    def _give_up_largest(self) -> None:
        """Sending it again would end every later connection too."""
        if waiting := [request for request in self._requests.values() if not request.answer.done()]:
            largest = max(waiting, key=lambda request: len(request.text.encode()))
            largest.answer.set_result(Problem({"status": 413, "detail": "The frame is too large."}))

    def _end(self, error: BaseException) -> None:
        self._refuse_requests(error)
        self._on_failure(error)

    def _refuse_requests(self, error: BaseException) -> None:
        self._ending = self._ending or error
        for request in self._requests.values():
            if not request.answer.done():
                request.answer.set_result(self._ending)

    async def close(self) -> None:
        self._refuse_requests(Closed("The vehicle was closed. What had no answer yet may or may not arrive."))
        try:
            if self.connected:
                await self._outgoing.flush()
        finally:
            await super().close()


def _text_of(frame: Document) -> str:
    text = encode(frame)
    if len(text.encode()) >= MAX_FRAME:
        raise Problem({"status": 413, "detail": f"A frame must be smaller than {MAX_FRAME} bytes."})
    return text


def _parse(text: str | bytes) -> Document:
    try:
        frame = json.loads(text)
        if isinstance(frame["type"], str) and isinstance(frame.get("id", ""), str):
            return dict(frame)
    except (ValueError, KeyError, TypeError):
        pass
    raise Unreachable("What came is no frame of the device link.")


def _adds_nothing(position: Document, known: Document | None) -> bool:
    """As the server judges: it has no fix, or it was buffered and comes behind a newer one."""
    time, known_time = position.get("time"), (known or {}).get("time")
    if isinstance(time, datetime) and isinstance(known_time, datetime):
        now = datetime.now(UTC)
        if now - timedelta(days=365) < time < known_time <= now:
            return True
    return not (position.get("lat") or position.get("lon"))
