"""Rate limits that one process keeps in memory."""

import threading
import time
from collections import OrderedDict
from collections.abc import Hashable

MAX_BUCKETS = 100_000  # Beyond that, the one that was used longest ago is forgotten.


class TokenBuckets:
    """One token bucket for each key, which holds so many seconds' worth."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._buckets: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()  # Tokens, and since when.
        self._lock = threading.Lock()

    def take(self, key: Hashable, rate: float) -> bool:
        """Takes one token, if there is one. The bucket gains `rate` tokens a second."""
        with self._lock:
            now, most = time.monotonic(), rate * self._seconds
            tokens, since = self._buckets.pop(key, (most, now))
            tokens = min(most, tokens + (now - since) * rate)
            self._buckets[key] = tokens - (tokens >= 1), now
            if len(self._buckets) > MAX_BUCKETS:
                self._buckets.popitem(last=False)
        return tokens >= 1
