from typing import Any

from django.contrib import admin
from django.db.models import Exists, OuterRef, Q, QuerySet, Subquery
from django.http import HttpRequest
from unfold.decorators import display

from apps.core.devices.admin import DeliveryAdmin
from apps.core.devices.models import Delivery, late
from apps.core.runtime.adminkit import ReadOnlyPage, choice_filter, list_link, trace_link
from apps.msgin5g.delivery.answers import FAILED, STORED, Answered
from apps.msgin5g.delivery.models import Message, MessageDelivery, Segment, SegmentSet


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
    list_display = ["msg_id", "what", "sender", "recipient", "outcome", "timing", "cause", "created_at"]
    list_filter = [
        choice_filter("answer", failed=lambda: Q(status=FAILED), stored=lambda: Q(status=STORED)),
        choice_filter("timing", late=lambda: Q(delivery__in=Delivery.objects.filter(late()).values("pk"))),
        "client",
    ]
    fields = [*list_display, "client", "wants_report", "held", "trace"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Message]:
        delivery = Delivery.objects.filter(pk=OuterRef("delivery"))
        messages = super().get_queryset(request)
        return messages.annotate(
            late=Exists(delivery.filter(late())), result=Subquery(delivery.values("result"))
        )

    def trace(self, message: Message) -> str:
        return trace_link(message.msg_id)

    def what(self, message: Message) -> str:
        return message.report or "message"

    @display(
        label={"SUCCESS": "success", "FAIL": "danger", FAILED: "danger", STORED: "info", "on its way": "info"}
    )
    def outcome(self, message: Any) -> str:
        return message.result or message.status or "on its way"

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
    list_display = ["uid", "client", "address", "priority", "outcome", "hold_until", "created_at"]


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
    list_filter = ["is_open"]


@admin.register(Segment)
class SegmentAdmin(ReadOnlyPage):
    empty_hint = "The segments of incoming messages appear here."
    list_display = fields = ["segment_set", "number", "status", "cause"]
    list_filter = ["segment_set__is_open"]
    list_select_related = ["segment_set"]
    search_fields = ["segment_set__msg_id__exact"]
