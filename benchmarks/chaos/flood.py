"""Downlinks as fast as the web processes accept them, so that a kill finds groups in mid-commit."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable

from benchmarks import load
from benchmarks.chaos.bulk import Poster, payload
from benchmarks.chaos.parties import World
from tests.support.parties import from_now

UE_ID = "flooded"  # It never comes, so the flood leaves no backlog to be counted as recovery.
CONNECTIONS = 32  # To each web process.
SECONDS = 3.0


class Flood:
    def __init__(self) -> None:
        self.accepted: set[str] = set()  # The ids in the 201s.

    async def until_killed(self, world: World, kill: Callable[[], Awaitable[None]]) -> None:
        body = {"ueId": UE_ID, "payload": payload(0), "receptionRepReq": False, "duration": from_now(3600)}
        request, before = load.post(world.deliveries, body, world.tokens["app"]), len(self.accepted)
        posters = [await Poster().connect(port) for port in world.web_ports * CONNECTIONS]
        posting = asyncio.gather(*(self._post(poster, request) for poster in posters))
        await asyncio.sleep(SECONDS)
        if len(self.accepted) == before or any(poster.lost for poster in posters):
            world.complaints.append("The web processes were not under full load when they were killed")
        await kill()
        await posting

    async def _post(self, poster: Poster, request: bytes) -> None:
        with contextlib.suppress(ConnectionError):
            while not poster.lost:
                status, uri = await poster.ask(request)
                if status == 201:
                    self.accepted.add(uri.rpartition("/")[2])

    def missing(self, stored: Iterable[str]) -> list[str]:
        return [f"Delivery {uid} got a 201, and has no row" for uid in sorted(self.accepted - set(stored))]
