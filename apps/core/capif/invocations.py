"""Logs each call with a token of the core there (TS 29.222 clause 8.7).

OpenCAPIF keeps an invoker's log in one document, which it reads and writes whole for each request. Two
requests at once lose entries, so we send one batch at a time.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from urllib.parse import quote

from django.conf import settings
from django.db import Error, transaction
from django.db.models import F, Value
from django.db.models.functions import Greatest, Least
from django.http import HttpRequest, HttpResponseBase
from django.utils import timezone

from apps.core.capif import certificates
from apps.core.capif.catalogue import resource_name
from apps.core.capif.models import Call, Invoker, Provider
from apps.core.capif.provider import is_verdict
from apps.core.clients.principals import Principal
from apps.core.outbox import remotes
from apps.core.outbox.http import Answer, Failure
from apps.core.outbox.outcomes import backoff
from apps.core.runtime.background.errands import after
from apps.core.runtime.background.housekeeping import ago, batch_of
from apps.core.sbi import codec
from apps.core.sbi.views import PRINCIPAL

logger = logging.getLogger(__name__)

BATCH = 500  # Well below the 1 MB that nginx takes by default.
PAUSE = 1.0  # For the next batch to gather.
TOO_LARGE = ("too large", "larger than")  # MongoDB's words, which OpenCAPIF passes on.


class LoggingMiddleware:
    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        started = time.monotonic()
        response = self.get_response(request)
        principal = request.META.get(PRINCIPAL)
        if principal and principal.invoker:
            try:
                with transaction.atomic():
                    _log(request, principal, response.status_code, time.monotonic() - started)
                    due_at = Greatest(Value(timezone.now()), Least("log_after", "check_after"))
                    Invoker.objects.filter(invoker_id=principal.invoker).update(unchecked=True, due_at=due_at)
            except Error as error:  # The call has taken effect, and its answer must say so.
                logger.warning("A CAPIF invocation was not logged: %s", type(error).__name__)
        return response


def _log(request: HttpRequest, principal: Principal, status: int, seconds: float) -> None:
    if settings.VAE_CAPIF_LOG == "none" or (settings.VAE_CAPIF_LOG == "failures" and status < 400):
        return
    name, _, rest = request.path_info[1:].partition("/")
    provider = Provider.in_use()
    if not provider or name not in provider.api_ids or not request.resolver_match:
        return
    entry = {
        "apiVersion": rest.partition("/")[0],
        "resourceName": resource_name(request.resolver_match.route),
        "uri": settings.VAE_API_ROOT + quote(request.path_info)[:1000],
        "protocol": "HTTP_2" if request.META["SERVER_PROTOCOL"].startswith("HTTP/2") else "HTTP_1_1",
        "operation": request.method,
        "result": str(status),
        "invocationTime": codec.write_time(timezone.now()),
        "invocationLatency": round(seconds * 1000),
    }
    Call.objects.create(invoker_id=principal.invoker, api_name=name, entry=entry)


def send_log(provider: Provider, invoker: Invoker) -> datetime | None:
    """Sends one batch, and returns when to come again. A batch is of one API, which the core may not know."""
    if invoker.log_after <= timezone.now():
        waiting = invoker.calls.filter(api_name__in=list(provider.api_ids)).order_by("pk")
        if not (first := waiting.first()):
            return after(settings.VAE_CAPIF_INTERVAL) if invoker.calls.exists() else None
        batch = list(waiting.filter(api_name=first.api_name)[:BATCH])
        error, ended = _post(provider, invoker, batch)
        if error and error != invoker.log_error:
            logger.warning("The calls of the CAPIF invoker %s are not logged: %s", invoker, error)
        with transaction.atomic():
            if ended:
                invoker.calls.filter(pk__in=[call.pk for call in batch]).delete()
                wait = 0 if waiting.filter(created_at__lt=ago(PAUSE)).exists() else PAUSE
            else:
                age = (timezone.now() - first.created_at).total_seconds()
                wait = backoff(age, age)
            invoker.log_after = after(wait)
            Invoker.objects.filter(pk=invoker.pk).update(
                log_after=invoker.log_after,
                log_error=error,
                unlogged=F("unlogged") + (len(batch) if ended and error else 0),
            )
    return invoker.log_after if invoker.calls.exists() else None


def _post(provider: Provider, invoker: Invoker, batch: list[Call]) -> tuple[str, bool]:
    """What went wrong, if anything, and whether that is the end of these entries."""
    api = {"apiId": provider.api_ids[batch[0].api_name], "apiName": batch[0].api_name}
    body = {
        "aefId": provider.aef_id,
        "apiInvokerId": invoker.invoker_id,
        "logs": [api | call.entry for call in batch],
        "supportedFeatures": "0",
    }
    path = f"/api-invocation-logs/v1/{quote(provider.aef_id, safe='')}/logs"
    try:
        answer = remotes.start_call(certificates.core_for(provider, "AEF"), "POST", path, body).result()
    except Failure as failure:
        return str(failure), False
    if _is_full(answer):
        return "Its log at the core is full. Ask the core's operator to clear it", False
    return "" if answer.ok else answer.explanation, answer.ok or is_verdict(answer, 400, 404)


def _is_full(answer: Answer) -> bool:
    return answer.status == 500 and any(words in str(answer.document.get("cause")) for words in TOO_LARGE)


@transaction.atomic
def give_up_calls() -> int:
    old = batch_of(Call.objects.filter(created_at__lt=ago(settings.VAE_NOTIFY_LIFETIME)))
    owners = dict(old.values_list("pk", "invoker_id"))
    if owners:
        Call.objects.filter(pk__in=owners).delete()
    for name, count in sorted(Counter(owners.values()).items()):
        Invoker.objects.filter(invoker_id=name).update(unlogged=F("unlogged") + count)
        logger.warning("Gave up logging %d calls of the CAPIF invoker %s", count, name)
    return len(owners)
