"""Which processes are alive."""

import contextlib
import logging
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterable
from datetime import timedelta
from functools import cache

from django.conf import settings
from django.db import Error, connection
from django.db.models import QuerySet
from django.utils import timezone

from apps.core.runtime.database import bulk
from apps.core.runtime.database.locks import locked
from apps.core.runtime.models import Heartbeat

logger = logging.getLogger(__name__)

INTERVAL = 2.0
SILENCE = timedelta(seconds=10)


@cache
def process_name() -> str:
    """Ends in eight digits. `installation` knows release v2 by its six."""
    return f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(4)}"


def beat(role: str, process: str = "", problem: str = "") -> None:
    if not process and settings.SUPERVISOR_ID:
        _sign_off_earlier(role, process_name())
    row = {
        "process": process or process_name(),
        "problem": problem,
        "role": role,
        "supervisor": settings.SUPERVISOR_ID,
        "seen_at": timezone.now(),
    }
    changes = "seen_at = excluded.seen_at, problem = excluded.problem"
    bulk.insert(Heartbeat, [row], f"ON CONFLICT (process) DO UPDATE SET {changes}")


@cache
def _sign_off_earlier(role: str, own: str) -> None:
    """A supervisor starts a role only once the one before has died. Its work need not wait for SILENCE."""
    siblings = Heartbeat.objects.filter(supervisor=settings.SUPERVISOR_ID)
    for name in siblings.filter(role=role).exclude(process=own).values_list("process", flat=True):
        siblings.filter(process__startswith=name).delete()


def report(connection_name: str, problem: str) -> None:
    """Shows the state of one of this process's connections in the console."""
    beat(connection_name, f"{process_name()} {connection_name}", problem)


def is_first(role: str) -> bool:
    """For work that one process at a time does. For a moment, two may think so."""
    running = alive().filter(role=role).order_by("process")
    return running.values_list("process", flat=True).first() == process_name()


def take_turn(job: str, able: bool) -> bool:
    """Unlike `is_first`, it stays with one process for as long as that is able, and asks within SILENCE."""
    own = f"{process_name()} {job}"
    if not able:
        Heartbeat.objects.filter(process=own).delete()
        return False
    others = alive().filter(role=job).exclude(process=own)
    if others.exists():
        return False
    with locked(job):
        if is_free := not others.exists():
            report(job, "")
    return is_free


def sign_off() -> None:
    """Lets others take over at once."""
    with contextlib.suppress(Error):
        Heartbeat.objects.filter(process__startswith=process_name()).delete()


def beat_in_background(role: str) -> None:
    def run() -> None:
        while True:
            try:
                beat(role)
            except Error as error:
                logger.warning("The %s cannot reach the database: %s", role, type(error).__name__)
                connection.close()
            time.sleep(INTERVAL)

    threading.Thread(target=run, name="heartbeat", daemon=True).start()


def alive() -> QuerySet[Heartbeat]:
    return Heartbeat.objects.filter(seen_at__gt=timezone.now() - SILENCE)


def missing_roles(supervisor: str, roles: Iterable[str]) -> list[str]:
    """The supervisor's roles that show no sign of life. Web has no heartbeat: it answers for itself."""
    up = {"web", *alive().filter(supervisor=supervisor).values_list("role", flat=True)}
    return [role for role in roles if role not in up]
