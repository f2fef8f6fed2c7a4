"""Gives each request an id, and counts and logs it."""

import logging
import random
import re
import time
from collections.abc import Callable, Mapping
from typing import Any

from django.http import HttpRequest, HttpResponseBase

from apps.core.runtime.monitoring import logs, metrics

logger = logging.getLogger("apps.requests")
GIVEN_ID = re.compile(r"[\w.:-]{1,64}", re.ASCII)


def id_for(meta: Mapping[str, Any]) -> str:
    given = meta.get("HTTP_X_REQUEST_ID", "")
    return given if GIVEN_ID.fullmatch(given) else f"{random.getrandbits(64):016x}"


def note(method: str, route: str, status: int, seconds: float) -> None:
    """It takes the route, since a path may hold a callback's secret."""
    metrics.count_request(route.lstrip("^").partition("/")[0] or "other", status, seconds)
    level = logging.INFO if status >= 400 and route != "readyz" else logging.DEBUG
    if logger.isEnabledFor(level):
        fields = {"method": method, "route": route, "status": status, "ms": round(seconds * 1000)}
        logger.log(level, "%s /%s: %d", method, route, status, extra={"fields": fields})


class ObserverMiddleware:
    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        own, started = id_for(request.META), time.monotonic()
        mark = logs.request_id.set(own)
        try:
            response = self.get_response(request)
            response["X-Request-Id"] = own
            route = request.resolver_match.route if request.resolver_match else ""
            note(request.method or "", route, response.status_code, time.monotonic() - started)
            return response
        finally:
            logs.request_id.reset(mark)
