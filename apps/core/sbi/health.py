import logging

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_safe

from apps.core.runtime.processes import heartbeats, wakeups
from apps.core.sbi import problems
from apps.core.sbi.responses import json_response

logger = logging.getLogger(__name__)


@require_safe
def healthz(request: HttpRequest) -> HttpResponse:
    """This process answers."""
    return json_response({"status": "ok"})


@require_safe
def readyz(request: HttpRequest) -> HttpResponse:
    """The database, the broker and the roles started with this process are up, and its link reaches MQTT."""
    if missing := heartbeats.missing_roles(settings.SUPERVISOR_ID, settings.SUPERVISED_ROLES):
        raise problems.unavailable(f"Not running: {', '.join(missing)}.")
    if trouble := wakeups.broker_trouble():
        logger.warning("Not ready: %s", trouble)  # Not in the answer, since anyone may ask.
        raise problems.unavailable("The broker is unavailable.")
    if broken := _broken_mqtt():
        raise problems.unavailable(f"No working connection to the MQTT broker: {', '.join(broken)}.")
    return json_response({"status": "ready"})


def _broken_mqtt() -> list[str]:
    """Only their names, since anyone may ask. The dashboard has the causes."""
    if "link" not in settings.SUPERVISED_ROLES:
        return []
    own = heartbeats.alive().filter(supervisor=settings.SUPERVISOR_ID, role__startswith="MQTT ")
    states = dict(own.order_by("seen_at").values_list("role", "problem"))  # A restarted link has two.
    if settings.VAE_MQTT_URL:  # The gateway is in one link process only, which may be another instance's.
        states.setdefault("MQTT vehicles", "Not started yet")
    return sorted(role for role, problem in states.items() if problem)
