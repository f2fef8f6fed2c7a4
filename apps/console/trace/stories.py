"""The timeline of one delivery, notification, message or resource."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from uuid import UUID

from django.apps import apps
from django.contrib import admin
from django.contrib.admin.models import DELETION, LogEntry
from django.contrib.contenttypes.models import ContentType

from apps.console.trace import reasons
from apps.core import payloads
from apps.core.devices import addresses, wording
from apps.core.devices.models import Delivery, Group, Receipt, Result, Unanswered
from apps.core.outbox.contents import content_of, payload_of
from apps.core.outbox.models import REMOTE, SOCKET, Attempt, Notification, Remote, State
from apps.core.outbox.services import SENT_AGAIN
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import counted, list_url, page_url, without_password
from apps.core.sbi.models import BaseResource, EndReason, Resource

SAME_ACTION = timedelta(seconds=1)  # An action's audit entry may be written just before its effect.
LISTED = 20  # Recipients, requests or attempts in one story.
SHOWN_BYTES = 1024


class Event(NamedTuple):
    at: datetime | None  # None: it is still so.
    text: str
    tone: str = ""
    url: str = ""


@dataclass
class Story:
    title: str
    url: str
    events: list[Event]
    payload: bytes | None = None
    notes: list[Event] = field(default_factory=list)
    named: bool = False  # The search term is its own name, so it comes first.

    def __post_init__(self) -> None:
        self.notes = [event for event in self.events if not event.at]
        self.events = sorted((event for event in self.events if event.at), key=lambda event: event.at or 0)

    @property
    def says(self) -> str:
        """Empty if only its size is known."""
        words = payloads.describe(self.payload or b"")
        return "" if re.fullmatch(r"[\d,]+ bytes?", words) else words

    @property
    def text(self) -> str:
        text = (self.payload or b"")[:SHOWN_BYTES].decode(errors="replace")
        return "".join(each if each.isprintable() or each == "\n" else "·" for each in text)

    @property
    def hex(self) -> str:
        shown = (self.payload or b"")[:SHOWN_BYTES]
        return "\n".join(shown[start : start + 16].hex(" ") for start in range(0, len(shown), 16))

    @property
    def size(self) -> str:
        count = len(self.payload or b"")
        return f"{count:,} bytes" + (f", of which the first {SHOWN_BYTES:,}" if count > SHOWN_BYTES else "")


def _destination(url: str) -> str:
    if url.startswith(REMOTE):
        remote = Remote.objects.filter(pk=int(url.removeprefix(REMOTE).partition("/")[0])).first()
        return str(remote or "a remote system that was removed")
    return "its client's WebSocket" if url.startswith(SOCKET) else without_password(url)


def _attempt(attempt: Attempt, what: str) -> Event:
    if not attempt.result.startswith(SENT_AGAIN):
        return Event(attempt.at, f"Attempt failed: {attempt.result}", "warning")
    state, _, result = attempt.result.removeprefix(SENT_AGAIN).partition(": ")
    verb, tone = ("delivered", "good") if state == State.SENT else (state, "bad")
    outcome = ": ".join(filter(None, [f"{what} {verb}", result]))
    return Event(attempt.at, f"{outcome}. It was queued again later", tone)


def requests_of(notification: Notification, what: str, url: str = "") -> Iterator[Event]:
    url = url or page_url(Notification, notification.pk)
    yield Event(notification.created_at, f"{what} queued for {_destination(notification.url)}", url=url)
    attempts = Attempt.objects.filter(notification=notification)
    shown = list(attempts.order_by("-pk")[:LISTED])
    if len(shown) == LISTED and (earlier := attempts.count() - LISTED):
        listing = list_url(Attempt, notification=notification.pk)
        yield Event(notification.created_at, f"{earlier} earlier attempts failed", "warning", listing)
    yield from (_attempt(each, what) for each in reversed(shown))
    if notification.state == State.SENT:
        yield Event(notification.ended_at, f"{what} delivered: {notification.result}", "good")
    elif notification.ended_at:
        reason = notification.result
        if notification.state == State.EXPIRED:
            # One that was sent again has the result of its earlier end, until it is tried.
            is_old = shown and shown[0].result == f"{SENT_AGAIN}{State.SENT}: {reason}"
            reason = f"its time ran out ({reason})" if reason and not is_old else "its time ran out"
        yield Event(notification.ended_at, f"{what} {notification.state}: {reason}", "bad")
    else:
        retry = f", for a retry at {notification.retry_at:%T}" if notification.retry_at else ""
        yield Event(None, f"{what} waits in the outbox{retry}", "warning", url)
        yield from (Event(None, each.text, "bad", each.url) for each in reasons.of_waiting(notification))


def of_notification(notification: Notification, url: str = "") -> Story:
    """`url` is its page, if it has left the outbox."""
    url = url or page_url(Notification, notification.pk)
    payload = content_of(notification) or notification.body.encode()
    uplink = notification.kind == "uplink"
    title = f"Uplink from {notification.subject}" if uplink else f"Notification ({notification.kind})"
    events = list(requests_of(notification, "Uplink" if uplink else "Notification", url))
    if notification.state == State.CANCELLED:
        events += _end_of_resource(notification.resource_id)
    return Story(f"{title}, {notification}", url, events, payload)


def audit_events(model: Any, pk: object, since: datetime | None = None) -> Iterator[Event]:
    entries = LogEntry.objects.filter(object_id=str(pk)).select_related("user")
    if since:
        entries = entries.filter(action_time__gte=since)
    if model:  # Integer keys are unique only within a table.
        family = [each for each in apps.get_models() if issubclass(each, model)]
        types = ContentType.objects.get_for_models(*family, for_concrete_models=False)
        entries = entries.filter(content_type__in=types.values())
    for entry in entries[:LISTED]:
        text = f"{entry.user}: {entry.get_change_message()}"
        yield Event(entry.action_time, text, url=page_url(LogEntry, entry.pk))


def _ending(resource: BaseResource) -> Iterator[Event]:
    if resource.ended_at:
        yield Event(resource.ended_at, resource.end_reason.capitalize(), "warning")
    yield from audit_events(Delivery if isinstance(resource, Delivery) else None, resource.pk)


def _end_of_resource(resource_id: UUID | str | None) -> Iterator[Event]:
    """Tells the end of the resource that a message belongs to, and who caused it."""
    for resource in Resource.objects.filter(pk=resource_id, ended_at__isnull=False) if resource_id else ():
        model = apps.get_model(resource.kind)
        verb = (
            resource.end_reason if resource.end_reason == EndReason.EXPIRED else f"was {resource.end_reason}"
        )
        url = page_url(model if admin.site.is_registered(model) else Resource, resource.pk)
        yield Event(resource.ended_at, f"Its {model._meta.verbose_name} {verb}", "warning", url)
        yield from audit_events(None, resource.pk, resource.ended_at and resource.ended_at - SAME_ACTION)


def _end_of_group(delivery: Delivery) -> Iterator[Event]:
    if not (delivery.ended_with or "").isdecimal():
        yield from _end_of_resource(delivery.ended_with)
        return
    entry = LogEntry.objects.filter(
        content_type=ContentType.objects.get_for_model(Group),
        object_id=delivery.ended_with,
        action_flag=DELETION,
    ).first()
    if entry:
        text = ": ".join(filter(None, [f"Its group was deleted by {entry.user}", entry.get_change_message()]))
        yield Event(entry.action_time, text, "warning", page_url(LogEntry, entry.pk))
    else:
        yield Event(delivery.settled_at, "Its group was deleted", "warning")


def _recipients(delivery: Delivery, ue_id: str) -> Iterator[Event]:
    whose = {"delivery": delivery} | ({"ue_id": ue_id} if ue_id else {})
    receipts = list(Receipt.objects.filter(**whose).order_by("-refusal", "pk")[:LISTED])
    silent = list(Unanswered.objects.filter(**whose).order_by("pk")[:LISTED])
    for frame in silent:
        yield Event(frame.sent_at, f"Sent to {frame.ue_id}, which did not acknowledge it at once", "warning")
    for receipt in receipts:
        if receipt.took is not None:
            sent_at = max(receipt.at - timedelta(seconds=receipt.took), delivery.created_at)
            yield Event(sent_at, f"Sent to {receipt.ue_id}")
        if receipt.refusal:
            yield Event(receipt.at, f"Refused by {receipt.ue_id}: {receipt.refusal}", "bad")
        else:
            yield Event(receipt.at, f"Acknowledged by {receipt.ue_id}", "good")
    for model, shown, what in ((Receipt, receipts, "answers"), (Unanswered, silent, "unanswered frames")):
        if len(shown) == LISTED and (count := counted(model.objects.filter(**whose), 100_000)) > LISTED:
            yield Event(None, f"All {count!s} {what}", url=list_url(model, delivery=delivery.pk))

    handed = Notification.objects.filter(delivery_id=delivery.pk, **({"subject": ue_id} if ue_id else {}))
    for notification in handed.order_by("pk")[:LISTED]:
        yield from requests_of(notification, f"Request for {notification.subject}")


def course_of(delivery: Delivery, ue_id: str = "") -> Iterator[Event]:
    yield from _recipients(delivery, ue_id)
    for at, text, url in reasons.of_delivery(delivery, ue_id, LISTED):
        yield Event(at, f"{'When its hold ended' if at else 'It waits'}: {text}", "warning", url)
    if delivery.result:
        verdict = ": ".join(filter(None, [f"Result {delivery.result}", delivery.reason]))
        yield Event(delivery.settled_at, verdict, "good" if delivery.result == Result.SUCCESS else "bad")
    if delivery.held:
        until = f"until {delivery.hold_until:%F %T}" if delivery.hold_until.year < 9999 else "without an end"
        yield Event(None, f"Held {until}, for devices that have yet to acknowledge or refuse it")
    for report in Notification.objects.filter(subject=str(delivery.uid))[:LISTED]:
        yield from requests_of(report, f"Report {report.body}")
    yield from _ending(delivery)
    yield from _end_of_group(delivery)
    yield from _end_of_resource(delivery.resource_id)


def of_delivery(delivery: Delivery, ue_id: str = "") -> Story:
    """With `ue_id`, that device is the only recipient shown."""
    own = declarations.keyed("stories").get(apps.get_model(delivery.kind)._meta.label)
    return (own and own(delivery, ue_id)) or general_story(delivery, ue_id)


def general_story(
    delivery: Delivery, ue_id: str = "", origin: Event | None = None, more: Iterable[Event] = ()
) -> Story:
    frame = delivery.content
    name = frame["type"].capitalize() if frame["type"].isalpha() else frame["type"].upper()  # Such as PC5.
    name += " withdrawal" if frame.get("active") is False else ""
    title = f"{name} to {wording.recipients(delivery)}, d-{delivery.pk}"
    service = f", for service {delivery.service_id}" if delivery.service_id else ""
    narrowed = frame.keys() & {"geoId", "geoArea"} and addresses.kind_of(delivery.address) != addresses.GEO
    area = f", only within {wording.area_of(delivery)}" if narrowed else ""
    accepted = Event(delivery.created_at, f"Accepted from {delivery.client}{service}{area}")
    model = apps.get_model(delivery.kind)
    url = page_url(model if admin.site.is_registered(model) else Delivery, delivery.pk)
    return Story(title, url, [origin or accepted, *course_of(delivery, ue_id), *more], payload_of(frame))


def of_resource(resource: Resource) -> Story:
    own = resource.specific()
    name = str(own._meta.verbose_name)
    events = [Event(resource.created_at, f"Created by {resource.client}"), *_ending(resource)]
    return Story(f"{name[0].upper()}{name[1:]} {own}", page_url(type(own), own.pk), events)
