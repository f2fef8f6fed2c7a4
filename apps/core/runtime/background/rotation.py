"""Shares an errand's slots among the clients whose rows are due."""

import time
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from django.db import models
from django.db.models.functions import Coalesce

T = TypeVar("T")

_NOBODY = 0  # The client of a row that has none.
_DEPTH = 3
_SLOW_SEARCH = 0.05  # Seconds.


def client_of(model: type[models.Model]) -> Any:
    """An expression for a row's client id, from the nearest field `client`. None if no relation has one."""
    reached = {"": model}
    for _ in range(_DEPTH):
        reached = {
            f"{path}__{field.name}".lstrip("_"): field.remote_field.model
            for path, each in reached.items()
            for field in each._meta.fields
            if field.remote_field
        }
        if paths := [path for path in reached if path.rpartition("__")[2] == "client"]:
            return Coalesce(*paths, _NOBODY, output_field=models.BigIntegerField())
    return None


class Rotation:
    """A round robin among clients, none of which may have more than `limit` rows in work."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._served: set[int] = set()
        self._search_at = 0.0

    def next(self, in_work: Collection[int], find: Callable[[set[int]], T | None]) -> T | None:
        """Calls `find` with the clients to pass over, until it finds a row.

        `in_work` has the client of each row in work. Tell `note` whose row was taken.
        """
        passed = self._served | set(in_work)
        if found := self._search(passed, find):
            return found
        self._served = set()
        full = {client for client, count in Counter(in_work).items() if count >= self._limit}
        return None if full == passed else self._search(full, find)

    def note(self, client: int) -> None:
        self._served.add(client)

    def _search(self, passed: set[int], find: Callable[[set[int]], T | None]) -> T | None:
        """Looking past a client reads its whole pile, so a slow search gets only a tenth of the time."""
        started = time.monotonic()
        if passed and started < self._search_at:
            return None
        found = find(passed)
        if passed and (took := time.monotonic() - started) > _SLOW_SEARCH:
            self._search_at = started + 10 * took
        return found
