"""Joins the segments of a message, which may come in any order and more than once."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

import orjson
from django.conf import settings
from django.db.models import QuerySet
from django.utils import timezone

from apps.core.sbi import codec, problems
from apps.msgin5g.delivery.answers import FAILED, REUSED, Ack, fingerprint
from apps.msgin5g.delivery.models import Segment, SegmentSet
from apps.msgin5g.registration.party import Party

MAX_OPEN = 16  # For one originator,
MAX_OPEN_FOR_CLIENT = 1000  # and for all that one client speaks for.


def add(
    client_id: int,
    key: str,
    document: dict[str, Any],
    deliver: Callable[[dict[str, Any]], Ack],
    gateway: str = "",
) -> Ack:
    """The segment that completes the set gets the answer to the whole message. The caller holds `key`."""
    parameters = document["segParams"]
    number = parameters["segNumb"]
    collection = SegmentSet.objects.select_for_update().filter(key=key).first() or _open(
        client_id, key, document, gateway
    )
    if earlier := collection.segments.filter(number=number).first():
        return _answer_again(collection, earlier, document)
    if collection.status:
        return collection.ack
    _take_in(collection, document)
    segment = collection.segments.create(
        number=number,
        document=orjson.dumps(codec.with_times_written(document)).decode(),
        fingerprint=fingerprint(document),
    )
    if collection.size > settings.VAE_MAX_MESSAGE:
        answer = close(collection, f"Its segments are over the limit of {settings.VAE_MAX_MESSAGE} bytes")
    elif collection.count == collection.total:
        answer = deliver(_joined(collection.segments.all()))
        close(collection)
    else:
        collection.ends_at = timezone.now() + timedelta(seconds=settings.VAE_SEGMENT_TIMEOUT)
        collection.save()
        return Ack()
    Segment.objects.filter(pk=segment.pk).update(status=answer.status, cause=answer.cause)
    return answer


def _answer_again(collection: SegmentSet, earlier: Segment, document: dict[str, Any]) -> Ack:
    if collection.recipient != Party.of(document["destAddr"]):
        return REUSED
    if earlier.fingerprint in ("", fingerprint(document)):  # One from before an upgrade has none.
        return Ack(earlier.status, earlier.cause)
    # The segments that are missing could now be either message's.
    return close(collection, REUSED.cause) if collection.is_open else REUSED


def _open(client_id: int, key: str, document: dict[str, Any], gateway: str) -> SegmentSet:
    collection = SegmentSet(
        key=key,
        gateway=gateway,
        seg_id=document["segParams"].get("segId", ""),
        **SegmentSet.columns(client_id, document),
    )
    others = SegmentSet.objects.filter(is_open=True, client=client_id)
    if others.filter(origin=collection.origin).count() >= MAX_OPEN or others.count() >= MAX_OPEN_FOR_CLIENT:
        limits = f"{MAX_OPEN} for an originator and {MAX_OPEN_FOR_CLIENT} for a client"
        collection.is_open, collection.status = False, FAILED
        collection.cause = f"Too many messages are incomplete: the limits are {limits}"
    collection.save()
    return collection


def _take_in(collection: SegmentSet, document: dict[str, Any]) -> None:
    parameters = document["segParams"]
    number = parameters["segNumb"]
    if (
        parameters.get("segId", "") != collection.seg_id
        or document["destAddr"] != collection.recipient.address
    ):
        reason = "must have the segId and destAddr of this message's other segments"
        raise problems.invalid("OPTIONAL_IE_INCORRECT", {"/segParams": reason})
    claims = {
        collection.total,
        parameters.get("totalSegCount"),
        number if parameters.get("lastSegFlag") else None,
    }
    totals = {total for total in claims if total}
    collection.highest = max(collection.highest, number)
    if len(totals) > 1 or collection.highest > min(totals, default=collection.highest):
        raise problems.invalid("OPTIONAL_IE_INCORRECT", {"/segParams": "contradicts the number of segments"})
    collection.total = min(totals, default=None)
    collection.count += 1
    collection.size += len(document.get("payload", "").encode())


def _joined(segments: QuerySet[Segment]) -> dict[str, Any]:
    """The first segment speaks for the message (TS 23.554 clause 8.5)."""
    documents = [
        orjson.loads(text) for text in segments.order_by("number").values_list("document", flat=True)
    ]
    whole = {name: value for name, value in documents[0].items() if name not in ("segInd", "segParams")}
    return whole | {"payload": "".join(document.get("payload", "") for document in documents)}


def close(collection: SegmentSet, failure: str = "") -> Ack:
    collection.is_open, collection.ends_at = False, timezone.now()
    if failure:
        collection.status, collection.cause = FAILED, failure
    collection.save()
    collection.segments.update(document="")
    return collection.ack
