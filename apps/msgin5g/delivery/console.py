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
from apps.msgin5g.delivery.answers import FAILED
from apps.msgin5g.delivery.models import Message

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


def of_delivery(delivery: Delivery, ue_id: str) -> Story | None:
    message = Message.objects.filter(delivery=delivery.pk).first()
    return of_message(message, ue_id) if message else None


def of_message(message: Message, ue_id: str = "") -> Story:
    answer = ": ".join(filter(None, [message.status or "on its way", message.cause]))
    verb, tone = ("Not accepted", "bad") if message.status == FAILED else ("Accepted", "")
    events = [Event(message.created_at, f"{verb} from {message.client} ({answer})", tone)]
    delivery = Delivery.objects.filter(pk=message.delivery_id or 0).first()
    events += course_of(delivery, ue_id) if delivery else ()
    reports = Message.objects.filter(msg_id=message.msg_id, destination=message.origin).exclude(report="")
    for report in () if message.report else reports.order_by("pk")[:LISTED]:
        tone = "good" if report.report.endswith("SUCCESS") else "bad"
        url = page_url(Message, report.pk)
        events.append(Event(report.created_at, f"Report {report.report} from {report.origin}", tone, url))
        for notification in Notification.objects.filter(delivery_id=report.delivery_id or 0):
            events += requests_of(notification, "Report")
    ends = f"from {' '.join(message.sender)} to {' '.join(message.recipient)}"
    title = f"MSGin5G {'report on' if message.report else 'message'} {message.msg_id}, {ends}"
    return Story(title, page_url(Message, message.pk), events, payload_of(delivery and delivery.content))
