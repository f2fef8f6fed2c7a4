"""A held delivery from acceptance to its one result."""

import ssl
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar
from uuid import UUID

import orjson
from django.conf import settings
from django.db import transaction
from django.db.models import Exists, OuterRef, QuerySet, Subquery
from django.utils import timezone

from apps.core.clients.limits import Limit
from apps.core.devices import kinds
from apps.core.devices.addresses import GEO, GROUP, UE, is_to_many, kind_of, name_of
from apps.core.devices.models import Cause, Delivery, Device, Member, Receipt, Result, Unanswered
from apps.core.devices.services import answers as state_answers
from apps.core.devices.services import causes, presence
from apps.core.devices.services.inbox import Recipient
from apps.core.devices.services.recipients import concerns
from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex
from apps.core.outbox.models import Notification
from apps.core.outbox.services import Notice, cancel, in_flight, notify
from apps.core.runtime.background.housekeeping import BATCH, ago, only_if
from apps.core.runtime.database import bulk, prepared, statements
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes, wakeups
from apps.core.sbi.models import EndReason, Resource

D = TypeVar("D", bound=Delivery)
Verdict = tuple[Result, str]

LAST_ANSWERS = 0.25  # Seconds for an answer that came just in time to be stored.
WITHDRAWN = "No recipient had acknowledged it when it was withdrawn"
REFUSED, SILENT = BLAMES = ("refused it", "had not acknowledged it")  # In a reason, after a device's ueId.

_COLUMNS = [field.attname for field in Delivery._meta.concrete_fields if not field.primary_key]
# A new row's id, and who must hear of it: all links, the forwarder, or the link of that name.
_WAY = f"""id, CASE WHEN substr(address, 1, {len(UE) + 1}) <> '{UE}:' THEN '{wakeups.LINK}' ELSE (
    SELECT CASE WHEN route = '' THEN link ELSE '{wakeups.FORWARDER}' END
    FROM devices_device WHERE ue_id = substr(address, {len(UE) + 2})
) END"""

DELIVERIES = Limit(
    "max_deliveries",
    lambda client_id: Delivery.objects.filter(client=client_id, held=True).count(),
    drains=True,
)


class Answer(NamedTuple):
    delivery_id: int
    ue_id: str
    refusal: str = ""
    took: float | None = None


def draft(model: type[D], resource: Resource | None, frame: dict[str, Any], **columns: Any) -> D:
    """Without a resource, `columns` must name the client."""
    owner = {"client_id": resource.client_id, "resource_id": resource.pk} if resource else {}
    uid = UUID(bytes=ssl.RAND_bytes(16), version=4)  # `uuid4` would let another thread run each time.
    delivery = prepared.new(model, {"kind": model._meta.label_lower, "uid": uid, **owner, **columns})
    delivery._state.fields_cache["resource"] = resource
    delivery.frame = orjson.dumps(frame).decode()
    until = delivery.hold_until or timezone.now() + timedelta(seconds=settings.VAE_HOLD)
    ends = (until, delivery.expires_at, resource.expires_at if resource and not delivery.final else None)
    delivery.hold_until = min(filter(None, ends))
    return delivery


def hold(*drafts: Delivery) -> None:
    """One insert. The link processes find the recipients."""
    if len(drafts) == 1:
        _hold_one(drafts[0])
    else:
        hold_all(drafts)


def hold_all(drafts: Sequence[Delivery], provided: bulk.Sql = bulk.ALWAYS) -> bool:
    """All, or none if the condition does not hold."""
    _announce(stored := _insert(drafts, provided, _WAY))
    return bool(stored)


def _insert(drafts: Sequence[Delivery], provided: bulk.Sql, returning: str) -> list[tuple]:
    rows = [{name: values[name] for name in _COLUMNS} for values in map(vars, drafts)]
    stored = sorted(bulk.insert(Delivery, rows, returning=returning, provided=provided))
    for each, (pk, *_) in zip(drafts, stored, strict=False):  # Ids rise in the order of the rows.
        each.pk, each._state.adding, each._state.db = pk, False, "default"
    return stored


def _hold_one(delivery: Delivery, provided: bulk.Sql | None = None) -> bool:
    """Inserts a single draft, some of whose values may be `Sql`."""
    _announce(stored := bulk.insert_one_returning(delivery, provided, _WAY))
    return bool(stored)


def _announce(stored: list[tuple]) -> None:
    """One for a single device wakes only the process that reaches it, and none while it is away."""
    channels = defaultdict(list)
    for pk, way in stored:
        if way:
            channels[way if way in (wakeups.LINK, wakeups.FORWARDER) else wakeups.of_link(way)].append(pk)
    for channel, ids in channels.items():
        wakeups.wake(channel, about=ids)


def _to_lock(deliveries: QuerySet[Delivery]) -> QuerySet[Delivery]:
    """Two links may each store a group's last answer; the lock makes the second see the first."""
    return deliveries.defer("frame", "data", "created_at", "expires_at").select_for_update().order_by("pk")


def _to_end(deliveries: QuerySet[Delivery]) -> QuerySet[Any]:
    """Locks them, and reads with that what their last verdicts and their causes need."""
    cut = Resource.objects.filter(
        pk=OuterRef("resource"), end_reason__in=[EndReason.DELETED.value, EndReason.REVOKED.value]
    )
    locked = _to_lock(deliveries).defer(None).defer("frame", "data", "expires_at")
    return causes.with_facts(locked).annotate(is_resource_withdrawn=Exists(cut))


_undecided = prepared.rows(lambda ids: _to_lock(Delivery.objects.filter(pk__in=ids, result="")))
_release = prepared.update(lambda ids: (Delivery.objects.filter(pk__in=ids), {"held": False}))


@prepared.update
def _decide(ids: list[int], result: str, reason: str, now: datetime, held: bool, cause: str | None) -> Any:
    outcome = {"result": result, "reason": reason, "settled_at": now, "held": held, "cause": cause}
    return Delivery.objects.filter(pk__in=ids), outcome


@cache
def _as_kind(model: type[Delivery]) -> Callable[..., list[Any]]:
    return prepared.rows(lambda ids: model.objects.filter(pk__in=ids).defer("frame").order_by("pk"))


@statements.together()
def record_answers(answers: Sequence[Answer]) -> None:
    undecided = _undecided({answer.delivery_id for answer in answers})
    bulk.insert(
        Receipt,
        [answer._asdict() for answer in sorted(answers, key=itemgetter(0, 1))],
        "ON CONFLICT DO NOTHING",
    )
    by_delivery = defaultdict(list)
    for answer in answers:
        by_delivery[answer.delivery_id].append(answer)
    verdicts = {delivery: _verdict(delivery, by_delivery[delivery.pk]) for delivery in undecided}
    settled = {delivery: verdict for delivery, verdict in verdicts.items() if verdict}
    note_departures([delivery.pk for delivery in undecided if delivery.deadline and not delivery.left_at])
    # A group or an area stays held for those who come later.
    _settle(settled, stays_held=lambda delivery: delivery.held and is_to_many(delivery.address))


def note_departures(ids: Collection[int]) -> None:
    if ids:
        Delivery.objects.filter(pk__in=ids, left_at=None).update(left_at=timezone.now())


def note_unanswered(frames: Sequence[tuple[int, str, float]]) -> None:
    rows = [
        {"delivery_id": pk, "ue_id": ue_id, "sent_at": datetime.fromtimestamp(sent_at, UTC)}
        for pk, ue_id, sent_at in sorted(frames)
    ]
    bulk.insert(Unanswered, rows, "ON CONFLICT DO NOTHING")


def _is_told_by_recipient(delivery: Delivery) -> bool:
    """Its sender hears of each recipient that it missed, so its result waits for the end of the hold."""
    return is_to_many(delivery.address) and not delivery.resource_id


def _verdict(delivery: Delivery, answers: list[Answer]) -> Verdict | None:
    if _is_told_by_recipient(delivery):
        return None
    refused = next((answer for answer in answers if answer.refusal), None)
    if kind_of(delivery.address) == GEO:  # One refusal decides nothing: another may still take it.
        return None if all(answer.refusal for answer in answers) else (Result.SUCCESS, "")
    if refused:
        return Result.FAIL, f"{refused.ue_id} {REFUSED}: {refused.refusal}"
    return None if kind_of(delivery.address) == GROUP and _missing_member(delivery) else (Result.SUCCESS, "")


def _missing_member(delivery: Delivery) -> str | None:
    """A member that is addressed and has not answered. One that has never registered is waited for."""
    device = presence.placed(Device.objects.filter(ue_id=OuterRef("ue_id")))
    silent = Member.objects.filter(
        ~Exists(Receipt.objects.filter(delivery=delivery, ue_id=OuterRef("ue_id"))),
        group__group_id=name_of(delivery.address),
    ).values_list(
        "ue_id",
        *(
            Subquery(device.values(name))
            for name in ("client", "service_ids", "fresh_lat", "fresh_lon", "geo_ids")
        ),
    )
    areas = AreaIndex(Area.objects.filter(geo_id=delivery.geo_id)) if delivery.geo_id else None
    for ue_id, client_id, service_ids, lat, lon, geo_ids in silent.iterator(chunk_size=100):
        if client_id is None:  # Only the operator has named it, so its services and its place are unknown.
            return ue_id
        inside = [delivery.geo_id] if areas and areas.locate(lat, lon, geo_ids).is_in(delivery.geo_id) else []
        if concerns(Recipient(ue_id, service_ids, {}, inside), delivery.service_id, delivery.geo_id):
            return ue_id
    return None


def _settle(
    verdicts: dict[Delivery, Verdict],
    stays_held: Callable[[Delivery], bool] | None = None,
    why: Mapping[int, Cause | None] | None = None,
) -> None:
    by_verdict, by_kind, of_states = defaultdict(list), defaultdict(list), defaultdict(list)
    for delivery, verdict in verdicts.items():
        cause = why.get(delivery.pk) if why and verdict[0] == Result.FAIL else None
        by_verdict[*verdict, bool(stays_held and stays_held(delivery)), cause].append(delivery.pk)
        by_kind[delivery.kind].append(delivery.pk)
        if isinstance(kinds.kind_of(delivery.kind), kinds.StateKind) and verdict[1] != WITHDRAWN:
            of_states[delivery.kind, verdict].append(delivery.uid)
    for (result, reason, held, cause), ids in by_verdict.items():
        _decide(ids, result.value, reason, timezone.now(), held, cause and cause.value)
    for (name, (result, reason)), uids in of_states.items():
        state_answers.note(kinds.state_kind_of(name), uids, result.value, reason)
    notices: list[Notice] = []
    for name, ids in by_kind.items():
        if (kind := kinds.kind_of(name)).report:
            notices += kind.report(_as_kind(kind.model)(ids))
    notify(*notices)


@prepared.rows
def _with_answers(ids: Collection[int]) -> Any:
    """Each delivery's id, whether anybody has answered it, and whether anybody has acknowledged it."""
    answers = Receipt.objects.filter(delivery=OuterRef("pk"))
    return Delivery.objects.filter(pk__in=ids).values_list(
        "pk", Exists(answers), Exists(answers.filter(refusal=""))
    )


def _end_holds(deliveries: list[Delivery]) -> None:
    if decided := [delivery.pk for delivery in deliveries if delivery.result]:
        _release(decided)
    undecided = [delivery for delivery in deliveries if not delivery.result]
    ids = [each.pk for each in undecided if _is_told_by_recipient(each) or kind_of(each.address) == GROUP]
    answers = {pk: found for pk, *found in _with_answers(ids)} if ids else {}
    verdicts = {delivery: _last_verdict(delivery, *answers.get(delivery.pk, ())) for delivery in undecided}
    blamed = {
        delivery.pk: ue_id
        for delivery, (_, reason) in verdicts.items()
        if (ue_id := reason.rpartition(f" {SILENT}")[0])
    }
    # A group may have its result, and still have missed a member.
    found = causes.explain(
        [each for each in deliveries if not each.result or is_to_many(each.address)], blamed
    )
    causes.keep_misses(found)
    _settle(verdicts, why={pk: each.cause for pk, each in found.items()})


def _was_withdrawn(delivery: Any) -> bool:
    """Tells whether its hold was cut short, by its own end or by that of its resource."""
    return delivery.hold_until > timezone.now() or (delivery.is_resource_withdrawn and not delivery.final)


def _last_verdict(delivery: Delivery, is_answered: bool = False, is_acknowledged: bool = False) -> Verdict:
    if _is_told_by_recipient(delivery):
        if is_acknowledged:
            return Result.SUCCESS, ""
    elif kind_of(delivery.address) == GROUP and is_answered:
        # Those who were missing may have left the group or the area since.
        if missing := _missing_member(delivery):
            when = "it was withdrawn" if _was_withdrawn(delivery) else "the hold ended"
            return Result.FAIL, f"{missing} {SILENT} when {when}"
        return Result.SUCCESS, ""
    if _was_withdrawn(delivery):
        return Result.FAIL, WITHDRAWN
    return Result.FAIL, delivery.reason or "No recipient had acknowledged it when the hold ended"


def _awaits_answer() -> Exists:
    """A request for it is under way. The answer to that may still make it a success."""
    return Exists(Notification.objects.filter(in_flight(), delivery_id=OuterRef("pk")))


@only_if(lambda cutoff: Delivery.objects.filter(held=True, hold_until__lt=cutoff), LAST_ANSWERS)
def end_overdue_holds() -> int:
    overdue = Delivery.objects.filter(held=True, hold_until__lt=ago(LAST_ANSWERS))
    ids = list(overdue.exclude(_awaits_answer()).order_by("hold_until").values_list("pk", flat=True)[:BATCH])
    if ids:
        with transaction.atomic():
            _end_holds(list(_to_end(overdue.filter(pk__in=ids))))
    return len(ids)


_held = prepared.rows(lambda ids: _to_end(Delivery.objects.filter(pk__in=ids, held=True)))
_any_handed_over = prepared.rows(
    lambda ids: Notification.objects.filter(delivery_id__in=ids).values_list("pk")[:1]
)


@transaction.atomic(savepoint=False)
def stop(deliveries: QuerySet[Any], ended_with: str = "") -> None:
    """Ends their holds now, with their results. One that awaits its only recipient's answer gets it later.

    `ended_with` names the group whose end stops them.
    """
    held = list(_to_end(deliveries.filter(held=True)))
    for start in range(0, len(held), BATCH):
        batch = held[start : start + BATCH]
        if ended_with:
            Delivery.objects.filter(pk__in=[each.pk for each in batch]).update(ended_with=ended_with)
        _stop(batch)


def _stop(held: list[Delivery]) -> None:
    ids = [delivery.pk for delivery in held]
    later = _cancel_requests(held) if _any_handed_over(ids) else set()
    _end_holds([delivery for delivery in held if delivery.pk not in later])
    changes.announce(Topic.DELIVERY, *ids)


def _cancel_requests(held: list[Delivery]) -> set[int]:
    """Cancels what was to go over HTTP. Returns the deliveries whose only recipient may still answer."""
    now = timezone.now()
    # First, so that no request can start after we have looked for those that are under way.
    cancel(Notification.objects.filter(delivery_id__in=[each.pk for each in held]), "Its delivery has ended")
    single = [each.pk for each in held if not each.result and not is_to_many(each.address)]
    later = set(Delivery.objects.filter(_awaits_answer(), pk__in=single).values_list("pk", flat=True))
    Delivery.objects.filter(pk__in=later, hold_until__gt=now).update(hold_until=now, reason=WITHDRAWN)
    return later


def abandon(ids: Collection[int], reason: str) -> None:
    """Fails those that have no result, without waiting for a request that is under way."""
    held = _held(list(ids))
    _release([delivery.pk for delivery in held if delivery.result])
    _settle({delivery: (Result.FAIL, reason) for delivery in held if not delivery.result})
    changes.announce(Topic.DELIVERY, *(delivery.pk for delivery in held))


@statements.together()
def withdraw(delivery: Delivery) -> None:
    if held := _held([delivery.pk]):
        _stop(held)


def withdraw_all(resource: Resource) -> None:
    """Like `stop`, for what may be very many: the outbox and the links know them by their resource."""
    Delivery.objects.filter(resource=resource, held=True, final=False).update(hold_until=timezone.now())
    changes.announce(Topic.RESOURCE, resource.pk)
