"""Brings a reception report to the call that waits for it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Container, Iterator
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
        self._expected: dict[str, str] = {}  # The subscriptions of deliveries that no call waits for.
        self._posting: set[asyncio.Future[None]] = set()

    @contextlib.contextmanager
    def _while_posting(self) -> Iterator[None]:
        self._posting.add(posted := asyncio.get_running_loop().create_future())
        try:
            yield
        finally:
            self._posting.remove(posted)
            posted.set_result(None)

    async def expect(self, subscription: str, posting: Awaitable[Answer]) -> str:
        """Returns the URI of the delivery that `posting` creates, and counts it until its report is read."""
        with self._while_posting():
            uri = (await posting).headers["Location"]
            self._expected[uri] = subscription
        return uri

    def expected(self, subscriptions: Container[str]) -> int:
        return sum(each in subscriptions for each in self._expected.values())

    def forget(self, delivery: str) -> None:
        self._expected.pop(delivery, None)

    async def wait(self, subscription: str, posting: Awaitable[Answer]) -> str:
        """Returns the URI of the delivery that `posting` creates, once it is reported as SUCCESS."""
        outcome = asyncio.get_running_loop().create_future()
        with self._while_posting():
            answer = await posting
            uri = answer.headers["Location"]
            self._waiters[uri] = _Waiter(subscription, outcome)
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
        known = report.delivery in self._waiters or report.delivery in self._expected
        if not known and self._posting:  # A report can overtake the 201.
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
