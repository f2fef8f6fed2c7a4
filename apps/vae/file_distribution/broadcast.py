"""Keeps a Files session at the BM-SC for as long as its distribution lives (TS 29.116)."""

from datetime import datetime
from typing import Any

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from apps.core.outbox import remotes
from apps.core.outbox.http import Failure
from apps.core.outbox.outcomes import backoff
from apps.core.runtime.background import errands
from apps.core.sbi.problems import Problem
from apps.vae.file_distribution import xmb
from apps.vae.file_distribution.models import Broadcast, File, FileStatus

SERVICES = "/xmb/v1.0/services"
POLL = 30.0  # No notification says "fetched", and one may be lost.
REACHED = {
    "file-ready-for-transmission": FileStatus.PREPARED,
    "file-download-started": FileStatus.TRANSMITTING,
    "file-successfully-sent": FileStatus.SENT,
}


def reconcile(broadcast: Broadcast) -> datetime | None:
    distribution = broadcast.distribution
    try:
        if distribution.state != "active" or broadcast.refused:
            _tear_down(broadcast)
            return None
        if not broadcast.configured:
            _set_up(broadcast)
        _read_statuses(broadcast)
    except Failure as failure:
        if not broadcast.refused:
            broadcast.problem, broadcast.refused = f"{broadcast.bmsc}: {failure}", failure.permanent
            broadcast.save(update_fields=["problem", "refused"])
            outlook = "It will not be tried again" if failure.permanent else "It will be tried again"
            distribution.files.exclude(status=FileStatus.SENT).update(
                problem=f"{broadcast.problem}. {outlook}."
            )
        age = (timezone.now() - (distribution.ended_at or distribution.created_at)).total_seconds()
        return errands.after(backoff(age, age))
    if broadcast.problem:
        distribution.files.filter(problem__startswith=broadcast.problem).update(problem="")
        Broadcast.objects.filter(pk=broadcast.pk).update(problem="")
    return errands.after(POLL) if distribution.files.exclude(status=FileStatus.SENT).exists() else None


def _create(broadcast: Broadcast, what: str, path: str, **options: Any) -> None:
    number = remotes.call(broadcast.bmsc, "POST", path, **options).document.get(f"{what}-res-id")
    if type(number) is not int or abs(number) >= 2**63:
        raise Failure(f"Its answer has no {what}-res-id", permanent=True)
    setattr(broadcast, what, number)
    broadcast.save(update_fields=[what])


def _session_path(broadcast: Broadcast) -> str:
    return f"{SERVICES}/{broadcast.service}/sessions/{broadcast.session}"


def _set_up(broadcast: Broadcast) -> None:
    """Resources are created empty and then patched, so one whose id we lose in a crash sends nothing."""
    session = xmb.session(broadcast.distribution)
    if broadcast.service is None:
        features = {"3gpp-Required-Features": xmb.required_features(broadcast.distribution)}
        _create(broadcast, "service", SERVICES, headers=features)
    remotes.call(broadcast.bmsc, "PATCH", f"{SERVICES}/{broadcast.service}", xmb.service(broadcast))
    if broadcast.session is None:
        _create(broadcast, "session", f"{SERVICES}/{broadcast.service}/sessions")
    remotes.call(broadcast.bmsc, "PATCH", _session_path(broadcast), session)
    broadcast.configured = True
    broadcast.save(update_fields=["configured"])


def _tear_down(broadcast: Broadcast) -> None:
    if broadcast.session is not None:
        remotes.call(broadcast.bmsc, "DELETE", _session_path(broadcast))
        Broadcast.objects.filter(pk=broadcast.pk).update(session=None)
    if broadcast.service is not None:  # It takes any other session with it.
        remotes.call(broadcast.bmsc, "DELETE", f"{SERVICES}/{broadcast.service}")
        Broadcast.objects.filter(pk=broadcast.pk).update(service=None)


def _read_statuses(broadcast: Broadcast) -> None:
    try:
        session = remotes.call(broadcast.bmsc, "GET", _session_path(broadcast)).document
    except remotes.Unsuccessful as failure:
        failure.permanent = failure.status == 404  # Otherwise the broadcast itself may be going well.
        raise
    holder = session.get("files-session", session)  # Annex B nests the list, and table 5.2.2.1-1 does not.
    entries = holder.get("file-list") if isinstance(holder, dict) else None
    for entry in entries if isinstance(entries, list) else ():
        if isinstance(entry, dict) and (status := str(entry.get("file-status")).upper()) in FileStatus.values:
            _advance(broadcast, entry.get("file-url"), status)


def _files(broadcast: Broadcast, url: object) -> QuerySet[File]:
    entries = broadcast.distribution.data["fileLists"]
    return broadcast.distribution.files.filter(
        number__in=[n for n, entry in enumerate(entries) if entry["fileUri"] == url]
    )


def _advance(broadcast: Broadcast, url: object, status: str) -> None:
    """Only forwards, since notifications may come late or twice."""
    earlier = FileStatus.values[: FileStatus.values.index(status)]
    _files(broadcast, url).filter(status__in=earlier).update(status=status, problem="")


@transaction.atomic
def notified(secret: str, notification: dict[str, Any]) -> None:
    """Clause 5.2.4. Only the BM-SC knows the secret, which is what authenticates it."""
    broadcast = Broadcast.objects.filter(secret=secret).select_related("distribution", "bmsc").first()
    if broadcast is None or broadcast.distribution.state != "active":
        raise Problem(404, "We have no such session.", "RESOURCE_CONTEXT_NOT_FOUND")
    name, details = notification["message-name"], notification.get("message-information", {})
    if details.get("source") not in (
        None,
        str(broadcast.service),
        f"{broadcast.service}:{broadcast.session}",
    ):
        raise Problem(404, "Its source is not our session.", "RESOURCE_CONTEXT_NOT_FOUND")
    if name in REACHED:
        _advance(broadcast, details.get("file-url"), REACHED[name])
    elif name == "file-fetch-error":
        problem = f"{broadcast.bmsc} cannot fetch it: HTTP {details.get('http-error-code', 'error')}."
        _files(broadcast, details.get("file-url")).update(problem=problem)
    elif notification.get("message-class") == "Critical":
        broadcast.distribution.files.exclude(status=FileStatus.SENT).update(
            problem=f"{broadcast.bmsc} reports {name}."
        )
    errands.mark_due(Broadcast.objects.filter(pk=broadcast.pk))
