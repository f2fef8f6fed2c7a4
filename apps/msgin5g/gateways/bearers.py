"""Keeps a gateway's connection to its bearer, in one link process at a time."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from apps.access.link.handlers import LinkService
from apps.access.link.hub import Hub
from apps.core.runtime.database.dbthread import OUTAGE, DatabaseThread, pause, reconnecting, wait
from apps.core.runtime.processes import heartbeats, wakeups
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.models import WAKEUP, Parcel, missing_setting

logger = logging.getLogger(__name__)

T = TypeVar("T")
POLL = 0.5
WINDOW = 10  # Messages that the bearer has not answered yet.
RECONNECT = 2.0
ADVICE_INTERVAL = 600.0

_advised: dict[str, float] = {}


class Broken(Exception):
    """The connection is of no more use. The text is for operators."""


def advise(advice: str) -> None:
    """Warns of a wrong setting, but not for each message that shows it."""
    if time.monotonic() >= _advised.get(advice, 0):
        _advised[advice] = time.monotonic() + ADVICE_INTERVAL
        logger.warning(advice)


class Bearer(LinkService):
    gateway: ClassVar[str]
    name: ClassVar[str]
    window = WINDOW

    def __init__(self, hub: Hub | None = None) -> None:
        self.database = DatabaseThread()
        self.woken = asyncio.Event()
        self.is_open = False
        self._checked = (0.0, "", False)

    async def open(self) -> None:
        raise NotImplementedError

    async def send(self, parcel: Parcel) -> None:
        raise NotImplementedError

    async def attend(self) -> None:
        """Between two rounds. Like the two above, it may raise `Broken`."""

    async def close(self) -> None:
        raise NotImplementedError

    async def store(self, work: Callable[..., T], *arguments: Any) -> T:
        return await self.database.run(reconnecting, work, *arguments)

    async def run(self, stop: asyncio.Event) -> None:
        listener = asyncio.create_task(wakeups.listen(WAKEUP, self.woken.set))
        problem = "Not connected yet"
        while not stop.is_set():
            try:
                if not await self.store(self._is_ours, problem):
                    await self._close()
                    await wait(stop, RECONNECT if missing_setting(self.gateway) else POLL)
                    continue
                if name := missing_setting(self.gateway):
                    raise Broken(f"Set {name}, and restart the server")
                if not self.is_open:
                    self.is_open = True
                    await self.open()
                    problem = ""
                await self._round()
            except (Broken, *OUTAGE) as error:
                reason = str(error) if isinstance(error, Broken) else "The database is unavailable"
                if reason != problem:
                    logger.warning("%s: %s", self.name, reason)
                problem = reason
                await self._close()
                await wait(stop, RECONNECT)
        listener.cancel()
        await self._close()
        await self.database.close()
        await asyncio.wait([listener], timeout=POLL)

    async def _round(self) -> None:
        await self.attend()
        due = await self.store(parcels.due, self.gateway, self.window)
        for result in await asyncio.gather(*map(self._send_alone, due), return_exceptions=True):
            if result:
                raise result
        if not due:
            await pause(self.woken, POLL)

    async def _send_alone(self, parcel: Parcel) -> None:
        """An error of ours fails this message. It would otherwise end the link process, again and again."""
        try:
            await self.send(parcel)
        except (Broken, *OUTAGE):
            raise
        except Exception:
            logger.exception("%s: Cannot send %r", self.name, parcel.msg_id)
            await self.store(parcels.conclude, parcel, "The gateway met an internal error")

    async def _close(self) -> None:
        if self.is_open:
            self.is_open = False
            await self.close()

    def _is_ours(self, problem: str) -> bool:
        at, reported, ours = self._checked
        if problem != reported or time.monotonic() > at + (heartbeats.INTERVAL if ours else POLL):
            ours = parcels.server_for(self.gateway) is not None and heartbeats.is_first("link")
            self._checked = (time.monotonic(), problem, ours)
            if ours:
                heartbeats.report(self.name, problem)
        return ours
