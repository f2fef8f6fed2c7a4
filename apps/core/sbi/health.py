from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_safe

from apps.core.runtime import heartbeats, wakeups
from apps.core.sbi import problems
from apps.core.sbi.responses import json_response


@require_safe
def healthz(request: HttpRequest) -> HttpResponse:
    """This process answers."""
    return json_response({"status": "ok"})


@require_safe
def readyz(request: HttpRequest) -> HttpResponse:
    """The database, the broker and the roles started with this process are up."""
    if missing := heartbeats.missing_roles(settings.SUPERVISOR_ID, settings.SUPERVISED_ROLES):
        raise problems.unavailable(f"Not running: {', '.join(missing)}.")
    if wakeups.broker_trouble():
        raise problems.unavailable("The broker is unavailable.")
    return json_response({"status": "ready"})
