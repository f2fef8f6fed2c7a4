"""Serves waiting POSTs of one kind together. See `apps.core.runtime.calls`.

A group is whatever has come while the last one was stored. Only while several senders overlap does it wait a
moment for more.
"""

import asyncio
import logging
import re
import time
from typing import Any, NamedTuple

from django.db import connection
from django.http import HttpResponse
from django.urls import resolve

from apps.core.runtime import declarations
from apps.core.runtime.calls import Call, Serve
from apps.core.runtime.database.dbthread import OUTAGE, DatabaseThread, pause
from apps.core.runtime.monitoring import logs
from apps.core.sbi import observer, problems
from apps.core.sbi.responses import problem_response

logger = logging.getLogger(__name__)

MAX_GROUP = 256
ENOUGH = 16  # A group of this size is not worth waiting for more.
PATIENCE = 0.005


class Waiting(NamedTuple):
    call: Call
    since: float
    answer: asyncio.Future[HttpResponse | None]


class Group:
    def __init__(self, pattern: str, serve: Serve, database: DatabaseThread, longest_wait: float) -> None:
        self.pattern, self.serve = re.compile(pattern), serve
        self.database, self.longest_wait = database, longest_wait
        self.route = ""
        self.wanted, self.gathered = 0, asyncio.Event()
        self.waiting: list[Waiting] = []
        self.task: asyncio.Task[None] | None = None

    async def answer(self, call: Call) -> HttpResponse | None:
        """None leaves it to the view."""
        started, answer = time.monotonic(), asyncio.get_running_loop().create_future()
        self.waiting.append(Waiting(call, started, answer))
        if len(self.waiting) >= self.wanted:
            self.gathered.set()
        self.task = self.task or asyncio.create_task(self._work())
        if (response := await answer) is not None:
            self.route = self.route or resolve(call.meta["PATH_INFO"]).route
            response["X-Request-Id"] = own = observer.id_for(call.meta)
            mark = logs.request_id.set(own)
            observer.note("POST", self.route, response.status_code, time.monotonic() - started)
            logs.request_id.reset(mark)
        return response

    async def _work(self) -> None:
        try:
            while self.waiting:
                group, self.waiting = self.waiting[:MAX_GROUP], self.waiting[MAX_GROUP:]
                for each, response in zip(group, await self.database.run(self._serve, group), strict=True):
                    if not each.answer.done():
                        each.answer.set_result(response)
                await self._gather(len(group) + len(self.waiting))
        finally:
            self.task = None

    async def _gather(self, senders: int) -> None:
        """Those who have just been answered are likely to send again, and one commit can serve them all."""
        self.wanted = min(senders, ENOUGH)
        if senders > 2 and len(self.waiting) < self.wanted:
            self.gathered.clear()
            await pause(self.gathered, PATIENCE)

    def _serve(self, group: list[Waiting]) -> list[HttpResponse | None]:
        """Those that have waited too long are the first ones. The view's queue refuses them."""
        oldest = time.monotonic() - self.longest_wait
        fresh = [each.call for each in group if each.since > oldest]
        late: list[HttpResponse | None] = [None] * (len(group) - len(fresh))
        try:
            return late + self.serve(fresh)
        except OUTAGE as error:  # The commit may have happened, so the view must not try again.
            connection.close()
            problem = problems.from_exception(error)
            return late + [problem_response(problem) for _ in fresh]
        except Exception as error:  # The view takes them one by one, so that a bad one fails alone.
            logger.warning(
                "A group of %d requests is served one by one: %s", len(fresh), type(error).__name__
            )
            return [None] * len(group)


class Groups:
    def __init__(self, longest_wait: float) -> None:
        self.database = DatabaseThread()
        declared = declarations.keyed("grouped").items()
        self.groups = [Group(pattern, serve, self.database, longest_wait) for pattern, serve in declared]

    def find(self, environ: dict[str, Any], body: bytes) -> tuple[Group, Call] | None:
        if environ["REQUEST_METHOD"] == "POST" and not environ["QUERY_STRING"]:
            for group in self.groups:
                if match := group.pattern.fullmatch(environ["PATH_INFO"]):
                    return group, Call(match.groups(), environ, body)
        return None
