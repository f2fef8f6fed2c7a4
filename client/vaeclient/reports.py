"""Brings a reception report to the call that waits for it."""

import asyncio
from collections.abc import Awaitable
from datetime import UTC, datetime
from typing import NamedTuple

from vaeclient.client import Answer
from vaeclient.errors import NotDelivered, OutcomeUnknown
from vaeclient.incoming import ReceptionReport

OVERDUE = 120.0  # Seconds after a delivery's end.


class _Waiter(NamedTuple):
    subscription: str
    outcome: asyncio.Future[bool | BaseException]


class Reports:
    def __init__(self) -> None:
        self._waiters: dict[str, _Waiter] = {}
        self._posting: set[asyncio.Future[None]] = set()

    async def wait(self, subscription: str, posting: Awaitable[Answer]) -> str:
        """Returns the URI of the delivery that `posting` creates, once it is reported as SUCCESS."""
        loop = asyncio.get_running_loop()
        posted, outcome = loop.create_future(), loop.create_future()
        self._posting.add(posted)
        try:
            answer = await posting
            uri = answer.headers["Location"]
            self._waiters[uri] = _Waiter(subscription, outcome)
        finally:
            self._posting.remove(posted)
            posted.set_result(None)
        try:
            await asyncio.wait([outcome], timeout=_seconds_left(answer) + OVERDUE)
        finally:
            del self._waiters[uri]
        if not outcome.done():
            raise OutcomeUnknown(f"No report has come for {uri}. Is the client marked as Release 16?")
        if isinstance(outcome.result(), BaseException):
            raise outcome.result()
        if not outcome.result():
            raise NotDelivered("A vehicle refused it, or it ended before it was acknowledged.", uri)
        return uri

    async def claim(self, report: ReceptionReport) -> bool:
        """Returns whether a call was waiting for it."""
        if report.delivery not in self._waiters and self._posting:  # A report can overtake the 201.
            await asyncio.wait(self._posting)
        waiter = self._waiters.get(report.delivery)
        if waiter and not waiter.outcome.done():
            waiter.outcome.set_result(report.delivered)
        return waiter is not None

    def give_up(self, error: BaseException, subscription: str | None = None) -> None:
        for waiter in self._waiters.values():
            if subscription in (None, waiter.subscription) and not waiter.outcome.done():
                waiter.outcome.set_result(error)


def _seconds_left(answer: Answer) -> float:
    return max(0.0, (datetime.fromisoformat(answer.data["duration"]) - datetime.now(UTC)).total_seconds())
