import json
import re
from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils import timezone
from unfold.decorators import display
from unfold.widgets import UnfoldAdminPasswordWidget

from apps.core.outbox import services
from apps.core.outbox.models import PAUSE_AFTER, Attempt, Notification, Receiver, Remote
from apps.core.runtime.adminkit import (
    LinesField,
    Page,
    ReadOnlyInline,
    ReadOnlyPage,
    as_json,
    as_text,
    choice_filter,
    list_link,
    without_password,
)
from apps.core.sbi.admin import last_uuid


class AttemptInline(ReadOnlyInline):
    model = Attempt
    fields = ["at", "status", "result"]
    ordering = ["-at"]


@admin.register(Notification)
class NotificationAdmin(ReadOnlyPage):
    list_display = [
        "webhook_id",
        "kind",
        "client",
        "subject",
        "to",
        "status",
        "attempts",
        "result",
        "created_at",
    ]
    list_filter = ["state", "kind", "client"]
    list_select_related = ["client"]
    search_fields = ["subject", "url"]
    search_help_text = "webhook-id, resource URI, ueId or receiver"
    fields = [
        *("webhook_id", "kind", "client", "resource", "subject", "to", "status", "attempts", "result"),
        *("created_at", "retry_at", "expires_at", "ended_at", "content"),
    ]
    inlines = [AttemptInline]
    actions = ["replay", "cancel"]

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Notification], search_term: str
    ) -> tuple[QuerySet[Notification], bool]:
        if match := re.fullmatch(r"msg_(\d{1,18})_(\w+)", search_term.strip()):
            return queryset.filter(pk=int(match[1]), nonce=match[2]), False
        found, duplicates = super().get_search_results(request, queryset, search_term)
        if resource_id := last_uuid(search_term):
            found |= queryset.filter(Q(resource=resource_id) | Q(subject=resource_id))
        return found, duplicates

    def lookup_allowed(self, lookup: str, *args: Any) -> bool:
        return lookup == "receiver" or super().lookup_allowed(lookup, *args)

    @admin.display(description="webhook-id")
    def webhook_id(self, notification: Notification) -> str:
        return str(notification)

    def to(self, notification: Notification) -> str:
        return without_password(notification.url)

    @display(
        description="state",
        label={"sent": "success", "pending": "info", "failed": "danger", "expired": "danger"},
    )
    def status(self, notification: Notification) -> str:
        return notification.state

    @admin.display(description="body")
    def content(self, notification: Notification) -> str:
        return (
            as_text(notification.body)
            if notification.body[0] == "<"
            else as_json(json.loads(notification.body))
        )

    @admin.action(description="Send again", permissions=["operate"])
    def replay(self, request: HttpRequest, rows: QuerySet[Notification]) -> None:
        chosen = rows.count()
        count = services.replay(rows)
        rest = (
            " The others are still waiting, or their resource, delivery or client has ended."
            if count < chosen
            else ""
        )
        self.message_user(request, f"Queued {count} of {chosen} again.{rest}")

    @admin.action(description="Cancel", permissions=["operate"])
    def cancel(self, request: HttpRequest, rows: QuerySet[Notification]) -> None:
        count = services.cancel(rows, f"Cancelled by {request.user}")
        self.message_user(request, f"Cancelled {count} that were waiting.")


@admin.register(Receiver)
class ReceiverAdmin(ReadOnlyPage):
    list_display = ["uri", "client", "health", "last_error", "used_at", "notifications"]
    list_filter = [
        choice_filter(
            "health",
            failing=lambda: Q(failures__gte=PAUSE_AFTER),
            paused=lambda: Q(paused_until__gt=timezone.now()),
            healthy=lambda: Q(failures=0),
        ),
        "client",
    ]
    list_select_related = ["client"]
    search_fields = ["url", "client__name"]
    ordering = ["-used_at"]
    fields = [*list_display, "failures", "failing_since", "paused_until", "due_at", "leased_by"]

    @admin.display(description="URI")
    def uri(self, receiver: Receiver) -> str:
        return without_password(receiver.url)

    @display(label={"healthy": "success", "retrying": "warning", "failing": "danger"})
    def health(self, receiver: Receiver) -> str:
        return "failing" if receiver.failing else "retrying" if receiver.failures else "healthy"

    def notifications(self, receiver: Receiver) -> str:
        return list_link(Notification, "Show", receiver=receiver.pk)


@admin.register(Attempt)
class AttemptAdmin(ReadOnlyPage):
    list_display = ["at", "notification_id", "status", "result"]
    list_filter = ["status", "at"]
    search_fields = ["result"]
    fields = list_display


class RemoteForm(forms.ModelForm):
    client_secret = forms.CharField(
        label="client_secret",
        required=False,
        max_length=1024,
        widget=UnfoldAdminPasswordWidget(attrs={"autocomplete": "new-password"}),
        help_text="Never shown. Empty keeps the present one.",
    )
    serves = LinesField(
        required=False,
        help_text="One glob on each line: an MSGin5G peer's domains, or a broadcast gateway's areas.",
    )

    def clean_client_secret(self) -> str:
        return self.cleaned_data["client_secret"] or self.instance.client_secret


@admin.register(Remote)
class RemoteAdmin(Page):
    form = RemoteForm
    list_display = ["name", "kind", "api_root", "health", "last_error", "called_at"]
    list_filter = ["kind", "enabled"]
    search_fields = ["name", "api_root"]
    readonly_fields = ["called_at", "last_error"]

    def get_fields(self, request: HttpRequest, obj: Remote | None = None) -> list[str]:
        hidden = [] if obj is None or self.has_change_permission(request, obj) else ["client_secret"]
        return [name for name in super().get_fields(request, obj) if name not in hidden]

    @display(label={"healthy": "success", "failing": "danger"})
    def health(self, remote: Remote) -> str:
        if not remote.enabled:
            return "disabled"
        return "failing" if remote.last_error else "healthy" if remote.called_at else "not called yet"
