"""Requests per client: a token bucket in each web process, which holds one second's worth."""

import threading
import time

from apps.core.clients.principals import Principal
from apps.core.sbi.problems import Problem

_buckets: dict[int, tuple[float, float]] = {}
_lock = threading.Lock()


def admit(principal: Principal) -> None:
    rate = principal.rate_limit
    with _lock:
        now = time.monotonic()
        credit, since = _buckets.get(principal.client_id, (rate, now))
        credit = min(rate, credit + (now - since) * rate)
        _buckets[principal.client_id] = (credit - 1 if credit >= 1 else credit, now)
    if credit < 1:
        detail = f"This client may make {rate} requests a second."
        raise Problem(429, detail, "NF_CONGESTION_RISK", headers={"Retry-After": "1"})
