"""How long to wait before trying again."""

import asyncio
import contextlib
import math
import random
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime

FIRST = 0.25


class Pauses:
    """They double up to `longest`. Each is cut by up to half, so that a fleet does not return all at once."""

    def __init__(self, longest: float, patience: float = math.inf) -> None:
        self.longest = longest
        self.ceiling = min(FIRST, longest)
        self.deadline = time.monotonic() + patience

    def draw(self, at_least: float = 0.0) -> float:
        pause = at_least + self.ceiling * random.uniform(0.5, 1)
        self.ceiling = min(2 * self.ceiling, self.longest)
        return pause

    async def wait(self, at_least: float = 0.0) -> bool:
        """Returns False at once if the pause would outlast the patience."""
        pause = self.draw(at_least)
        if time.monotonic() + pause > self.deadline:
            return False
        await asyncio.sleep(pause)
        return True


def retry_after(headers: Mapping[str, str] | None) -> float:
    """In seconds, from either form of RFC 9110 section 10.2.3."""
    value = (headers or {}).get("Retry-After", "").strip()
    with contextlib.suppress(ValueError, OverflowError):
        if value.isdecimal():
            return float(int(value))
        return max(0.0, parsedate_to_datetime(value).timestamp() - time.time())
    return 0.0
