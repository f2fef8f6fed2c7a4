"""The senders that the road's rows share. No wait of theirs is without a time limit."""

import asyncio
import base64
import contextlib
import math
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from itertools import count
from typing import Any, Self, TypeVar

from apps.core import payloads
from benchmarks import load, stage
from benchmarks.measuring import Line
from benchmarks.road.ledger import CARRIAGEWAY, coordinates

T = TypeVar("T")
CAMS, DENMS = "36", "37"
SETUP_LIMIT = 120
LOCATION = re.compile(rb"\r\nlocation: *https?://[^/]+(\S+)", re.IGNORECASE)
UPLINK = b'{"type":"uplink","id":"%d","serviceId":"%s","payload":"%s","msgId":"%032x"}'

_uplink_numbers = count(1)


def cam(vehicle: int, along: float, eastward: bool, speed: float) -> bytes:
    """A CAM in base64."""
    place = coordinates(along, -CARRIAGEWAY if eastward else CARRIAGEWAY)
    return base64.b64encode(payloads.cam(vehicle, *place, speed=speed, heading=90 if eastward else 270))


def denm(station: int, sequence: int, along: float) -> str:
    """A DENM in base64, of an accident that concerns the 500 m around it."""
    raw = payloads.denm(station, sequence % 65536, *coordinates(along), cause=2, distance=500)
    return base64.b64encode(raw).decode()


def position(along: float) -> dict[str, Any]:
    lat, lon = coordinates(along)
    return {"type": "position", "lat": lat, "lon": lon}


async def on_schedule(rate: float, seconds: float, act: Callable[[int], object]) -> None:
    """Acts at this rate. Unlike `traffic.paced`, it stops on time, and lets sockets be read when late."""
    started, done, total = time.monotonic(), 0, int(rate * seconds)
    while done < total and (passed := time.monotonic() - started) < seconds + 1:
        due = min(total, int(passed * rate) + 1, done + 50)
        for number in range(done, due):
            act(number)
        done = due
        early = started + done / rate - time.monotonic()
        await asyncio.sleep(max(early, 0.001) if early > 0 else 0)


async def wait_for(condition: Callable[[], object], seconds: float) -> None:
    """Returns after so long at the latest, and leaves it to the row to count what is missing."""
    with contextlib.suppress(TimeoutError):
        await stage.until(condition, seconds)


async def set_up(jobs: Iterable[Awaitable[T]], size: int = 50) -> list[T]:
    return await asyncio.wait_for(stage.in_batches(jobs, size), SETUP_LIMIT)


def fault_lines(faults: Counter[str], where: str) -> Iterator[Line]:
    """One line for all faults, and one for each kind that has occurred."""
    yield Line(f"{where}: faults", faults.total(), "", at_most=0)
    yield from (Line(f"  {kind}", number, "") for kind, number in faults.items() if number)


def peak_megabytes(ours: stage.Stage) -> float:
    return stage.megabytes(ours.server.main.role_pid("link"), "VmHWM")


class Car(load.Vehicle):
    """Sends uplinks with a msgId, and counts their answers as "stored", "refused" or by their error."""

    def __init__(self, ue_id: str, answers: Counter[str]) -> None:
        super().__init__(ue_id)
        self.answers = answers
        self.answered: Callable[[str], object] = len

    async def join(self, ours: stage.Stage, token: str, services: list[str], along: float) -> Self:
        own = {"serviceIds": services, "accepts": ["withdraw"]}
        return await self.register(ours.link_port, token, services[0], position(along), **own)

    def uplink(self, service: str, payload: bytes, times: int = 1) -> None:
        numbers = [next(_uplink_numbers) for _ in range(times)]
        if not self.lost:
            self.transport.write(
                b"".join(load.masked(UPLINK % (n, service.encode(), payload, n)) for n in numbers)
            )

    def answer(self, value: Any) -> None:
        if self.waiting and not self.waiting.done():
            super().answer(value)
        else:
            self.answers[outcome := outcome_of(value)] += 1
            self.answered(outcome)


def outcome_of(answer: dict[str, Any]) -> str:
    if answer["type"] == "ack":
        return "stored"
    status, cause = answer["problem"].get("status"), answer["problem"].get("cause")
    is_proper = (status, cause) == (503, "NF_CONGESTION") and "retryAfter" in answer
    return "refused" if is_proper else f"errors {status} {cause}"


def errors_among(answers: Counter[str]) -> Counter[str]:
    return Counter({outcome: n for outcome, n in answers.items() if outcome.startswith("errors")})


class Application:
    """Sends each request at once, on another connection if all are busy, and counts those that fail."""

    def __init__(self, port: int, patience: float) -> None:
        self.port, self.patience = port, patience
        self.faults: Counter[str] = Counter()
        self._idle: list[load.HttpClient] = []
        self._calls: list[asyncio.Task[str]] = []

    def send(self, request: bytes) -> asyncio.Task[str]:
        """The task gives the path of what the request has created, or else an empty string."""
        self._calls.append(call := asyncio.create_task(self._call(request)))
        return call

    async def _call(self, request: bytes) -> str:
        self._idle = [client for client in self._idle if not client.lost]
        try:
            async with asyncio.timeout(self.patience):
                client = self._idle.pop() if self._idle else await load.HttpClient().connect(self.port)
                status, _ = await client.ask(request)
        except OSError:
            self.faults["requests without an answer"] += 1
            return ""
        self._idle.append(client)
        if status >= 300:
            self.faults[f"requests answered {status}"] += 1
        return match[1].decode() if (match := LOCATION.search(client.head)) else ""

    async def finish(self) -> None:
        await asyncio.gather(*self._calls)
        while self._idle:
            self._idle.pop().close()


class Stopwatch:
    """Times messages by their payloads. One that never arrives takes infinitely long."""

    def __init__(self) -> None:
        self._started: dict[str, float] = {}
        self._took: dict[str, float] = {}

    def start(self, payload: str) -> str:
        self._started[payload] = time.monotonic()
        return payload

    def stop(self, payload: str) -> bool:
        """Returns whether it is one of those that are being timed."""
        if known := payload in self._started:
            self._took.setdefault(payload, (time.monotonic() - self._started[payload]) * 1000)
        return known

    def missing(self) -> int:
        return len(self._started) - len(self._took)

    def times_ms(self) -> list[float]:
        return [self._took.get(payload, math.inf) for payload in self._started]
