"""Keeps a copy of each file in the storage, and offers it to the vehicles."""

import logging
import secrets
import tempfile
from datetime import datetime
from typing import IO, Any

from django.conf import settings
from django.core import files
from django.core.files.storage import default_storage
from django.db import transaction
from django.db.models import Sum
from django.utils import timezone

from apps.core.clients.limits import Limit
from apps.core.devices.addresses import address
from apps.core.devices.models import FOR_EVER
from apps.core.devices.services import deliveries
from apps.core.outbox.http import Failure
from apps.core.outbox.models import Priority
from apps.core.outbox.outcomes import backoff
from apps.core.runtime.background import errands, sweeps
from apps.core.runtime.database.locks import locked
from apps.core.sbi import codec
from apps.core.sbi.models import Resource, live
from apps.vae.file_distribution import origin
from apps.vae.file_distribution.grants import GRANT
from apps.vae.file_distribution.models import DOWNLOADS, File, FileOffer, FileStatus

logger = logging.getLogger(__name__)


def _stored_bytes(client_id: int) -> int:
    own = File.objects.filter(distribution__client=client_id, distribution__ended_at=None)
    return own.exclude(stored="").aggregate(total=Sum("size"))["total"] or 0


FILE_BYTES = Limit("max_file_bytes", _stored_bytes)


def _room_for(file: File) -> int:
    """A new version takes the place of the old one."""
    usage = FILE_BYTES.usage(file.distribution.client_id)
    return usage.most - usage.used + ((file.size or 0) if file.stored else 0)


def _no_room(file: File) -> Failure:
    return Failure(f"With this file, its client {FILE_BYTES.refusal(file.distribution.client_id)}")


class _Bounded:
    """A draft that takes only what its client has room for."""

    def __init__(self, draft: IO[bytes], file: File) -> None:
        self.draft, self.file, self.room = draft, file, _room_for(file)

    def write(self, chunk: bytes) -> None:
        self.room -= len(chunk)
        if self.room < 0:
            raise _no_room(self.file)
        self.draft.write(chunk)


def reconcile(file: File) -> datetime | None:
    """Each step is recorded before the next, so that after a crash the next worker goes on from there."""
    _remove_stray(file)
    if not _is_live(file):
        _update(file, stored="", stray=file.stored)
        _remove_stray(file)
        return None
    interval = file.entry["keepUpdateInterval"]
    if file.status != FileStatus.FETCHED:
        if file.stored and not interval:
            return None
        try:
            _fetch(file)
        except origin.Abandoned:
            return timezone.now()
        except Failure as failure:
            return _failed(file, failure)
    if file.status == FileStatus.FETCHED:
        _offer(file)
        _remove_stray(file)
    return errands.after(interval) if interval else None


def _is_live(file: File) -> bool:
    return Resource.objects.filter(live(), pk=file.distribution_id).exists()


def _update(file: File, **values: Any) -> None:
    for name, value in values.items():
        setattr(file, name, value)
    file.save(update_fields=list(values))


def _remove_stray(file: File) -> None:
    if file.stray:
        default_storage.delete(file.stray)
        _update(file, stray="")


def _fetch(file: File) -> None:
    if not file.distribution.client.enabled:
        raise Failure("Its client is disabled")
    declared = None if file.stored else file.entry.get("fileSize")  # A later version has its own size.
    folder = settings.VAE_DATA_DIR if settings.VAE_DATA_DIR.is_dir() else None

    def wanted() -> bool:
        return not sweeps.stopping.is_set() and _is_live(file)

    try:
        # It has no name, so not even kill -9 leaves a part of it behind.
        with tempfile.TemporaryFile(dir=folder) as draft:
            sink: Any = _Bounded(draft, file)
            fetched = origin.fetch(file.entry["fileUri"], file.conditions, declared, sink, wanted)
            if fetched and fetched.sha256 != file.sha256:
                _store(file, draft, fetched)
    except OSError as error:
        _remove_stray(file)
        raise Failure(f"The server cannot store it: {error.strerror}") from None
    conditions = fetched.conditions if fetched else file.conditions
    _update(file, problem="", failures=0, checked_at=timezone.now(), conditions=conditions)


def _store(file: File, draft: IO[bytes], fetched: origin.Fetched) -> None:
    _update(file, stray=f"{file.uid}-{secrets.token_hex(4)}")
    name = default_storage.save(file.stray, files.File(draft))
    with locked(f"files of {file.distribution.client_id}"):  # Others were fetched beside it.
        if fetched.size <= _room_for(file):
            deliveries.stop(FileOffer.objects.filter(pk=file.offer_id or 0))
            version = {"size": fetched.size, "sha256": fetched.sha256, "status": FileStatus.FETCHED}
            _update(file, stored=name, stray=file.stored, offer=None, **version)
            return
    _remove_stray(file)
    raise _no_room(file)


@transaction.atomic
def _offer(file: File) -> None:
    distribution = file.distribution
    if not Resource.objects.select_for_update().filter(live(), pk=distribution.pk):
        return
    root = settings.VAE_LINK_ROOT.replace("ws", "http", 1)
    frame = {
        "type": "file",
        "url": f"{root}{DOWNLOADS}/{file.uid}/{file.sha256}?{GRANT}",
        "fileDisplayUri": file.entry["fileDisplayUri"],
        "fileSize": file.size,
        "sha256": file.sha256,
    } | ({"serviceClass": distribution.service_class} if distribution.service_class else {})
    to = address(group_id=distribution.group_id, geo_id=distribution.geo_id)
    columns = {
        "address": to,
        "geo_id": distribution.geo_id,
        "priority": Priority.BULK,
        "hold_until": FOR_EVER,
    }
    offer = deliveries.draft(FileOffer, distribution, frame, data=frame, **columns)
    deliveries.hold(offer)
    _update(file, offer=offer, status=FileStatus.PREPARED)


def _failed(file: File, failure: Failure) -> datetime | None:
    """A first version is tried until fileLatFetchTime. A later one is tried at the next check."""
    now = timezone.now()
    latest = codec.read_time(file.entry["fileLatFetchTime"])
    if file.stored:
        due_at, outlook = (
            errands.after(file.entry["keepUpdateInterval"]),
            "The earlier version is still offered",
        )
    elif failure.permanent or now >= latest:
        due_at, outlook = None, "It will not be tried again"
    else:
        age = (
            now - max(file.distribution.created_at, codec.read_time(file.entry["fileEarFetchTime"]))
        ).total_seconds()
        due_at, outlook = (
            min(errands.after(backoff(2 ** min(file.failures, 10), age)), latest),
            "It will be tried again",
        )
    _update(file, problem=f"{failure}. {outlook}.", failures=file.failures + 1, checked_at=now)
    if not due_at:
        logger.info(
            "File %s of client %d cannot be fetched: %s", file.uid, file.distribution.client_id, failure
        )
    return due_at
