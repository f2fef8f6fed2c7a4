"""What one client may keep in the database and the storage.

Counting rows is dear, so a process counts now and then. In between, it spends a share of the room it saw.
"""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from django.conf import settings

from apps.core.clients.models import Client

logger = logging.getLogger(__name__)

SHARES = 8  # So many processes can spend theirs at once without passing the limit.
RECOUNT = 10.0  # Seconds.
REST_PER_ROW = 5e-6  # Seconds between counts for each row counted, which bounds the time spent on them.
LOG_INTERVAL = 60.0


class Usage(NamedTuple):
    used: int
    most: int

    @property
    def free(self) -> int:
        return max(self.most - self.used, 0)


@dataclass(slots=True)
class _Share:
    most: int = 0
    left: int = 0
    good_until: float = 0.0
    full_until: float = 0.0
    logged_at: float = -LOG_INTERVAL


class Limit:
    def __init__(self, name: str, count: Callable[[int], int], drains: bool = False) -> None:
        """`name` is the client's field. One that `drains` makes room by itself, so a sender should retry."""
        self.name, self.count, self.drains = name, count, drains
        self.setting = f"VAE_{name.upper()}"
        self._shares: dict[int, _Share] = {}
        self._lock = threading.Lock()

    @property
    def noun(self) -> str:
        return str(getattr(Client._meta.get_field(self.name), "verbose_name", ""))

    def usage(self, client_id: int) -> Usage:
        own = Client.objects.filter(pk=client_id).values_list(self.name, flat=True).first()
        usage = Usage(self.count(client_id), getattr(settings, self.setting) if own is None else own)
        self._shares.setdefault(client_id, _Share()).most = usage.most
        return usage

    def grant(self, client_id: int, wanted: int = 1) -> int:
        """How many of `wanted` more the client may have. The caller goes on to store them."""
        now = time.monotonic()
        with self._lock:
            share = self._shares.setdefault(client_id, _Share())
            if now < share.good_until and share.left >= wanted:
                share.left -= wanted
                return wanted
            if now < share.full_until:
                return 0
            share.good_until = now + RECOUNT  # Other threads use what is left while this one counts.
        usage = self.usage(client_id)
        granted, rest = min(wanted, usage.free), usage.used * REST_PER_ROW
        free = usage.free - granted
        with self._lock:
            share.left = min(free, max(free // SHARES, usage.most // 1000))
            share.good_until = now + max(RECOUNT, 10 * rest)
            share.full_until = 0.0 if free else now + rest
        return granted

    def refusal(self, client_id: int) -> str:
        """Words that complete a sentence about the client. The operator's log gets them too."""
        share = self._shares[client_id]
        words = f"has reached its limit of {share.most} {self.noun} ({self.setting})"
        if time.monotonic() > share.logged_at + LOG_INTERVAL:
            share.logged_at = time.monotonic()
            logger.warning("Client %d %s", client_id, words)
        return words
