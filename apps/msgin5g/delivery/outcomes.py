"""What became of a message: what its sender was told, or would have been told had it asked."""

from typing import Any, NamedTuple

import orjson
from django.db.models import Case, Exists, F, OuterRef, Q, QuerySet, Subquery, TextField, When
from django.db.models.functions import Coalesce

from apps.core.devices.models import Delivery, Receipt, Result
from apps.core.outbox.models import REMOTE, Notification
from apps.msgin5g.delivery import recipients
from apps.msgin5g.delivery.answers import FAILED, STORED
from apps.msgin5g.delivery.models import Message
from apps.msgin5g.delivery.recipients import Miss
from apps.msgin5g.delivery.serializers import FAILURE, SUCCESS
from apps.msgin5g.registration.party import AS, GROUP, TOPIC, UE, Party

UNREPORTED, ON_ITS_WAY, PARTLY = "failed", "on its way", "partly delivered"
ACKNOWLEDGED, AWAITS_REPORT, HANDED_ON = "acknowledged", "awaits report", "handed on"
REPORT_ARRIVED, PURGED = "report arrived", "no longer recorded"
FAILURES, SUCCESSES = (FAILED, FAILURE, UNREPORTED), (SUCCESS, ACKNOWLEDGED)


class Outcome(NamedTuple):
    word: str
    cause: str = ""
    misses: tuple[Miss, ...] = ()  # The first few recipients that do not have it.

    def __str__(self) -> str:
        return ": ".join(filter(None, [self.word, self.cause]))


def reports_on(message: Message) -> QuerySet[Message]:
    """Selects its reports. A peer's copies of a group message share a msgId, and each has only its own."""
    if message.report:
        return Message.objects.none()
    reporter = {"origin": message.destination} if message.destination_type in (UE, AS) else {}
    return _reports(message.msg_id, message.origin_type, message.origin).filter(**reporter)


def _reports(msg_id: Any, sender_type: Any, sender: Any) -> QuerySet[Message]:
    about = Message.objects.filter(msg_id=msg_id, destination_type=sender_type, destination=sender)
    return about.exclude(report="")


def _standing_failures(reports: QuerySet[Message]) -> QuerySet[Message]:
    """Selects the failure reports whose recipient has not reported success since."""
    later = _reports(OuterRef("msg_id"), OuterRef("destination_type"), OuterRef("destination")).filter(
        origin=OuterRef("origin"), report=SUCCESS, pk__gt=OuterRef("pk")
    )
    return reports.filter(~Exists(later), report=FAILURE)


def with_outcomes(messages: QuerySet[Message]) -> QuerySet[Any]:
    """Adds what `outcome_of` reads, and `has_failed`, by which a list can be filtered."""
    delivery = Delivery.objects.filter(pk=OuterRef("delivery"))
    answers = Receipt.objects.filter(delivery=OuterRef("delivery"))
    reports = _reports(OuterRef("msg_id"), OuterRef("origin_type"), OuterRef("origin")).filter(
        origin=Coalesce(OuterRef("reporter"), F("origin"), output_field=TextField())
    )
    reportable, to_many = Q(report="", delivery__isnull=False), Q(destination_type__in=(GROUP, TOPIC))
    return (
        messages.alias(reporter=Case(When(destination_type__in=(UE, AS), then="destination")))
        .annotate(
            failure_reported=reportable & Q(Exists(_standing_failures(reports))),
            success_reported=reportable & Q(Exists(reports.filter(report=SUCCESS))),
            result=Subquery(delivery.values("result")),
            reason=Subquery(delivery.values("reason")),
            is_acknowledged=Exists(answers.filter(refusal="")),
            is_handed_on=Exists(
                Notification.objects.filter(delivery_id=OuterRef("delivery"), url__startswith=REMOTE)
            ),
        )
        .annotate(
            has_failed=Q(status=FAILED)
            | Q(missed__gt=0)
            | Q(failure_reported=True)
            | (Q(Exists(delivery.filter(result=Result.FAIL))) & Q(success_reported=False))
            | (to_many & Q(Exists(answers.exclude(refusal=""))))
        )
    )


def outcome_of(message: Any) -> Outcome:
    """Takes a row of `with_outcomes`."""
    if message.has_failed:
        return _failure(message)
    if message.is_to_many and message.result == "" and message.is_acknowledged:
        # It stays held for members that may still join, so its delivery has no result yet.
        count, misses = recipients.missing(message, "It has not acknowledged it yet", recipients.NAMED)
        if count or message.to_relay:
            return Outcome(PARTLY, _summary(count, misses), tuple(misses))
    elif message.result != Result.SUCCESS and not message.success_reported:
        return Outcome(PURGED if message.result is None else message.status or ON_ITS_WAY)
    if message.report:
        return Outcome(REPORT_ARRIVED)
    if message.success_reported:
        return Outcome(SUCCESS)
    if message.is_handed_on:
        return Outcome(HANDED_ON, "A gateway or peer has taken it, and has reported nothing")
    return Outcome(AWAITS_REPORT if message.wants_report else ACKNOWLEDGED)


def _failure(message: Any) -> Outcome:
    if message.status == FAILED:
        return Outcome(FAILED, message.cause)
    count, misses = message.missed, recipients.recorded_misses(message)
    if message.is_to_many and message.result == "":
        count, misses = recipients.missing(message, "It has not acknowledged it yet", recipients.NAMED)
    if message.failure_reported:
        reports = _standing_failures(reports_on(message)).order_by("pk")
        told = [
            Miss(each.sender, cause_in(each) or "No cause was given") for each in reports[: recipients.NAMED]
        ]
        if not message.is_to_many:
            return Outcome(FAILURE, told[0].cause, tuple(told))
        if message.wants_report and message.result != "":  # Each that was missed has a report by now.
            count, misses = max(count, reports.count()), told
        else:
            known = {miss.party for miss in misses}
            more = [miss for miss in told if miss.party not in known]
            count, misses = count + len(more), more + misses
    if message.is_to_many and not count:  # One that refused it may have left since.
        refusals = Receipt.objects.filter(delivery=message.delivery_id).exclude(refusal="").order_by("pk")
        misses = [Miss(Party(UE, each.ue_id), each.refusal) for each in refusals[: recipients.NAMED]]
        count = len(misses)
    word = FAILURE if message.failure_reported else UNREPORTED
    return Outcome(word, _summary(count, misses) or message.reason or "", tuple(misses))


def _summary(count: int, misses: list[Miss]) -> str:
    if not misses:
        return f"Recipients missed: {count:,}" if count else ""
    more = f" (and {count - 1:,} more)" if count > 1 else ""
    return f"{' '.join(misses[0].party)}: {misses[0].cause}{more}"


def cause_in(report: Message) -> str:
    """Returns a report's failureCause. An earlier release kept that only in the frame."""
    if report.report_cause or report.report != FAILURE:
        return report.report_cause
    frame = Delivery.objects.filter(pk=report.delivery_id or 0).values_list("frame", flat=True).first()
    return orjson.loads(frame or "{}").get("failureCause", "")


def is_stored() -> Q:
    """Selects, among the rows of `with_outcomes`, those that still wait for an absent device."""
    return Q(status=STORED, result="", has_failed=False, success_reported=False)
