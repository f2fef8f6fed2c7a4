"""Gives each request an id, and counts and logs it."""

import logging
import random
import re
import time
from collections.abc import Callable

from django.http import HttpRequest, HttpResponseBase

from apps.core.runtime.monitoring import logs, metrics

logger = logging.getLogger("apps.requests")
GIVEN_ID = re.compile(r"[\w.:-]{1,64}", re.ASCII)


class ObserverMiddleware:
    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        given, started = request.META.get("HTTP_X_REQUEST_ID", ""), time.monotonic()
        own = given if GIVEN_ID.fullmatch(given) else f"{random.getrandbits(64):016x}"
        mark = logs.request_id.set(own)
        try:
            response = self.get_response(request)
            response["X-Request-Id"] = own
            # The route, since a path may hold a callback's secret.
            route = request.resolver_match.route if request.resolver_match else ""
            status, seconds = response.status_code, time.monotonic() - started
            metrics.count_request(route.lstrip("^").partition("/")[0] or "other", status, seconds)
            level = logging.INFO if status >= 400 and route != "readyz" else logging.DEBUG
            if logger.isEnabledFor(level):
                fields = {
                    "method": request.method,
                    "route": route,
                    "status": status,
                    "ms": round(seconds * 1000),
                }
                logger.log(level, "%s /%s: %d", request.method, route, status, extra={"fields": fields})
            return response
        finally:
            logs.request_id.reset(mark)
