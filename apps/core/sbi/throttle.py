"""Requests per client: a token bucket in each web process, which holds one second's worth."""

from apps.core.clients.principals import Principal
from apps.core.runtime.token_buckets import TokenBuckets
from apps.core.sbi.problems import Problem

_buckets = TokenBuckets(seconds=1)


def admit(principal: Principal) -> None:
    if not _buckets.take(principal.client_id, rate := principal.rate_limit):
        detail = f"This client may make {rate} requests a second."
        raise Problem(429, detail, "NF_CONGESTION_RISK", headers={"Retry-After": "1"})
