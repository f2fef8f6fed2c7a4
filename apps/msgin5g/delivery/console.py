"""Its figures on the dashboard, and its stories in the trace."""

from collections.abc import Iterator

from django.db.models import Q

from apps.console.dashboard import MOST, Figure, number
from apps.console.services import Traffic
from apps.console.trace.search import newest
from apps.console.trace.stories import LISTED, Event, Story, course_of, payload_of, requests_of
from apps.core.devices.models import Delivery, late
from apps.core.outbox.models import Notification
from apps.core.runtime.adminkit import counted, list_url, page_url
from apps.core.runtime.background.housekeeping import ago
from apps.msgin5g.delivery import outcomes
from apps.msgin5g.delivery.answers import FAILED
from apps.msgin5g.delivery.models import Message
from apps.msgin5g.delivery.serializers import FAILURE, SUCCESS
from apps.msgin5g.registration.party import GROUP, TOPIC

MESSAGES = Traffic("MSGin5G", Message, {"report": ""}, Message)


def late_messages() -> Figure:
    overdue = counted(Delivery.objects.filter(late(), deadline__gt=ago(3600)), MOST)
    url = list_url(Message, timing="late")
    return Figure("Late messages", number(overdue), url, "in the last hour", "warning" if overdue else "")


def search(term: str) -> Iterator[Story]:
    same_id = Message.objects.filter(msg_id=term)
    for story in map(of_message, newest(same_id.filter(report="")) or newest(same_id)):
        story.named = True
        yield story
    for condition in (Q(origin=term, report=""), Q(destination=term, delivery=None)):
        yield from map(of_message, newest(Message.objects.filter(condition)))
    for report in newest(Message.objects.filter(origin=term, report=FAILURE)):  # Such as a member's miss.
        about = Message.objects.filter(msg_id=report.msg_id, origin=report.destination, report="")
        yield from (
            of_message(message, term) for message in about.filter(destination_type__in=(GROUP, TOPIC))
        )


def of_delivery(delivery: Delivery, ue_id: str) -> Story | None:
    message = Message.objects.filter(delivery=delivery.pk).first()
    return of_message(message, ue_id) if message else None


def of_message(message: Message, ue_id: str = "") -> Story:
    answer = ": ".join(filter(None, [message.status, message.cause]))
    verb, tone = ("Not accepted", "bad") if message.status == FAILED else ("Accepted", "")
    events = [Event(message.created_at, f"{verb} from {message.client}{answer and f' ({answer})'}", tone)]
    delivery = Delivery.objects.filter(pk=message.delivery_id or 0).first()
    # A delivery's SUCCESS says only that somebody has acknowledged the frame. The outcome takes its place.
    course = course_of(delivery, ue_id) if delivery else ()
    events += [event for event in course if not event.text.startswith("Result SUCCESS")]
    events += _outcome_events(message, ue_id)
    reports = outcomes.reports_on(message).filter(**({"origin": ue_id} if ue_id else {}))
    for report in reports.order_by("report", "pk")[:LISTED]:  # The failures first.
        tone = "good" if report.report == SUCCESS else "bad"
        url = page_url(Message, report.pk)
        events.append(Event(report.created_at, _said(report), tone, url))
        if report.status == FAILED:
            events.append(
                Event(report.created_at, f"That report cannot reach the sender: {report.cause}", "bad")
            )
        for notification in Notification.objects.filter(delivery_id=report.delivery_id or 0):
            events += requests_of(notification, "Report")
    ends = f"from {' '.join(message.sender)} to {' '.join(message.recipient)}"
    title = f"MSGin5G {'report on' if message.report else 'message'} {message.msg_id}, {ends}"
    return Story(title, page_url(Message, message.pk), events, payload_of(delivery and delivery.content))


def _said(report: Message) -> str:
    return ": ".join(filter(None, [f"Report {report.report} for {report.origin}", outcomes.cause_in(report)]))


def _outcome_events(message: Message, ue_id: str) -> Iterator[Event]:
    if message.report:
        yield Event(message.created_at, _said(message), "good" if message.report == SUCCESS else "bad")
    for row in outcomes.with_outcomes(Message.objects.filter(pk=message.pk).exclude(status=FAILED)):
        outcome = outcomes.outcome_of(row)
        tone = "bad" if row.has_failed else "good" if outcome.word in outcomes.SUCCESSES else ""
        yield Event(None, f"Outcome: {outcome}", tone)
        for party, cause in outcome.misses[1:]:  # The outcome names the first.
            if ue_id in ("", party.name):
                yield Event(None, f"{' '.join(party)}: {cause}", tone)
