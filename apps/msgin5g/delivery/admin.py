from typing import Any

from django.contrib import admin
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.http import HttpRequest
from django.template.loader import render_to_string
from unfold.decorators import display

from apps.core.devices.admin import DeliveryAdmin
from apps.core.devices.models import Delivery, late
from apps.core.runtime.adminkit import ReadOnlyPage, choice_filter, list_link, trace_link
from apps.core.sbi.admin import STATE_FILTER
from apps.msgin5g.delivery import outcomes, recipients
from apps.msgin5g.delivery.answers import FAILED, STORED, Answered
from apps.msgin5g.delivery.models import Message, MessageDelivery, Segment, SegmentSet

LABELS = (
    dict.fromkeys(outcomes.FAILURES, "danger")
    | dict.fromkeys(outcomes.SUCCESSES, "success")
    | dict.fromkeys((STORED, outcomes.ON_ITS_WAY, outcomes.AWAITS_REPORT, outcomes.HANDED_ON), "info")
    | {outcomes.PARTLY: "warning"}
)


def _outcome(message: Any) -> outcomes.Outcome:
    """Works it out once for all of a row's columns, so that they agree."""
    if not hasattr(message, "shown_outcome"):
        message.shown_outcome = outcomes.outcome_of(message)
    return message.shown_outcome


def _failed_deliveries() -> Q:
    return Q(pk__in=outcomes.with_outcomes(Message.objects.all()).filter(has_failed=True).values("delivery"))


class AnsweredPage(ReadOnlyPage):
    search_fields = ["msg_id__exact", "origin__exact"]
    search_help_text = "A whole msgId or originator"

    @admin.display(description="from")
    def sender(self, message: Answered) -> str:
        return " ".join(message.sender)

    @admin.display(description="to")
    def recipient(self, message: Answered) -> str:
        return " ".join(message.recipient)


@admin.register(Message)
class MessageAdmin(AnsweredPage):
    empty_hint = "Messages and reports appear here with our answer to them."
    list_display = ["msg_id", "what", "sender", "recipient", "outcome", "why", "timing", "created_at"]
    list_filter = [
        choice_filter("answer", failed=lambda: Q(has_failed=True), stored=outcomes.is_stored),
        choice_filter("timing", late=lambda: Q(delivery__in=Delivery.objects.filter(late()).values("pk"))),
        "client",
    ]
    fields = [*list_display, "without_it", "reports", "client", "wants_report", "held", "trace"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Message]:
        delivery = Delivery.objects.filter(pk=OuterRef("delivery"))
        messages = outcomes.with_outcomes(super().get_queryset(request))
        return messages.annotate(late=Exists(delivery.filter(late())))

    def trace(self, message: Message) -> str:
        return trace_link(message.msg_id)

    def what(self, message: Message) -> str:
        return message.report or "message"

    @display(label=LABELS)
    def outcome(self, message: Any) -> str:
        return _outcome(message).word

    @admin.display(description="cause")
    def why(self, message: Message) -> str:
        said = outcomes.cause_in(message)
        return ". ".join(filter(None, [_outcome(message).cause, said and f"It reports: {said}"])) or "-"

    @admin.display(description="Recipients without it")
    def without_it(self, message: Message) -> str:
        rows = [(trace_link(party.name, " ".join(party)), cause) for party, cause in _outcome(message).misses]
        return render_to_string("admin/causes.html", {"rows": rows})

    @admin.display(description="Reports to its sender")
    def reports(self, message: Message) -> str:
        """The failures come first, each with whether it has reached the sender."""
        reports = outcomes.with_outcomes(outcomes.reports_on(message)).order_by("report", "pk")
        rows = [
            (f"{each.report} for {each.origin}", outcomes.outcome_of(each))
            for each in reports[: recipients.NAMED]
        ]
        more = len(rows) == recipients.NAMED and list_link(Message, "Show all", q=message.msg_id)
        return render_to_string("admin/causes.html", {"rows": rows, "more": more})

    @display(label={"late": "warning"})
    def timing(self, message: Any) -> str | None:
        return "late" if message.late else None

    @admin.display(description="delivery")
    def held(self, message: Message) -> str:
        return (
            list_link(MessageDelivery, "Show or revoke", id=message.delivery_id)
            if message.delivery_id
            else "none"
        )


@admin.register(MessageDelivery)
class MessageDeliveryAdmin(DeliveryAdmin):
    consequence = "It is no longer sent. If its sender asked for a report, that says it failed."
    has_own_outcome = True
    list_display = ["uid", "client", "address", "priority", "outcome", "why", "hold_until", "created_at"]
    list_filter = [choice_filter("answer", failed=_failed_deliveries), "held", STATE_FILTER, "client"]
    fields = ["why" if name == "reason" else name for name in DeliveryAdmin.fields]

    def _of_message(self, delivery: Any) -> outcomes.Outcome:
        if not hasattr(delivery, "shown_outcome"):
            message = outcomes.with_outcomes(Message.objects.filter(delivery=delivery.pk)).first()
            delivery.shown_outcome = _outcome(message) if message else outcomes.Outcome(outcomes.PURGED)
        return delivery.shown_outcome

    @display(label=LABELS)
    def outcome(self, delivery: Delivery) -> str:
        return self._of_message(delivery).word

    @admin.display(description="cause")
    def why(self, delivery: Delivery) -> str:
        return self._of_message(delivery).cause or "-"


@admin.register(SegmentSet)
class SegmentSetAdmin(AnsweredPage):
    empty_hint = "A message that arrives in segments appears here."
    list_display = fields = [
        "msg_id",
        "sender",
        "recipient",
        "count",
        "total",
        "is_open",
        "cause",
        "created_at",
    ]
    list_filter = ["is_open", choice_filter("answer", failed=lambda: Q(status=FAILED))]


@admin.register(Segment)
class SegmentAdmin(ReadOnlyPage):
    empty_hint = "The segments of incoming messages appear here."
    list_display = fields = ["segment_set", "number", "status", "cause"]
    list_filter = ["segment_set__is_open"]
    list_select_related = ["segment_set"]
    search_fields = ["segment_set__msg_id__exact"]
