"""Logs each call with a token of the core there, through the outbox (TS 29.222 clause 8.7)."""

import logging
import time
from collections.abc import Callable
from urllib.parse import quote

import orjson
from django.conf import settings
from django.db import Error
from django.http import HttpRequest, HttpResponseBase
from django.utils import timezone

from apps.core.capif.catalogue import resource_name
from apps.core.capif.models import Provider
from apps.core.clients.principals import Principal
from apps.core.outbox.services import Notice, notify
from apps.core.runtime.errands import after
from apps.core.sbi import codec
from apps.core.sbi.views import PRINCIPAL

logger = logging.getLogger(__name__)


class LoggingMiddleware:
    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        started = time.monotonic()
        response = self.get_response(request)
        principal = request.META.get(PRINCIPAL)
        if principal and principal.invoker:
            try:
                _log(request, principal, response.status_code, time.monotonic() - started)
            except Error as error:  # The call has taken effect, and its answer must say so.
                logger.warning("A CAPIF invocation was not logged: %s", type(error).__name__)
        return response


def _log(request: HttpRequest, principal: Principal, status: int, seconds: float) -> None:
    name, _, rest = request.path_info[1:].partition("/")
    provider = Provider.in_use()
    if not provider or name not in provider.api_ids or not request.resolver_match:
        return
    log = {
        "apiId": provider.api_ids[name],
        "apiName": name,
        "apiVersion": rest.partition("/")[0],
        "resourceName": resource_name(request.resolver_match.route),
        "uri": settings.VAE_API_ROOT + quote(request.path_info),
        "protocol": "HTTP_2" if request.META["SERVER_PROTOCOL"].startswith("HTTP/2") else "HTTP_1_1",
        "operation": request.method,
        "result": str(status),
        "invocationTime": codec.write_time(timezone.now()),
        "invocationLatency": round(seconds * 1000),
    }
    body = {
        "aefId": provider.aef_id,
        "apiInvokerId": principal.invoker,
        "logs": [log],
        "supportedFeatures": "0",
    }
    url = provider.core.url(f"/api-invocation-logs/v1/{quote(provider.aef_id, safe='')}/logs")
    until, text = after(settings.VAE_NOTIFY_LIFETIME), orjson.dumps(body).decode()
    # A subject of its own: logs need no order, and would otherwise leave one at a time.
    notify(
        Notice(
            principal.client_id, url, "capif log", text, until, subject=f"log {time.time_ns()}", final=True
        )
    )
