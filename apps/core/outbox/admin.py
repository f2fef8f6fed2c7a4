import json
from collections.abc import Callable
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin
from django.db import transaction
from django.db.models import OuterRef, Q, QuerySet, Subquery
from django.http import HttpRequest, HttpResponse
from django.utils import timezone
from unfold.decorators import action, display
from unfold.widgets import UnfoldAdminPasswordWidget

from apps.core import payloads
from apps.core.outbox import services, subscribers
from apps.core.outbox.contents import content_of
from apps.core.outbox.models import (
    PAUSE_AFTER,
    UNDELIVERED,
    WEBHOOK_ID,
    Attempt,
    Notification,
    Receiver,
    Remote,
    State,
    webhook_id,
)
from apps.core.runtime.adminkit import (
    LinesField,
    Page,
    ReadOnlyInline,
    ReadOnlyPage,
    as_json,
    as_text,
    choice_filter,
    list_link,
    list_url,
    trace_link,
    without_password,
)
from apps.core.sbi.admin import ResourcePage, last_uuid
from apps.core.sbi.models import live


class AttemptInline(ReadOnlyInline):
    model = Attempt
    fields = ["at", "status", "result"]
    ordering = ["-at"]


def _ended(*states: State) -> Q:
    return Q(state__in=states, ended_at__isnull=False)  # As the index has it.


@admin.register(Notification)
class NotificationAdmin(ReadOnlyPage):
    list_display = [
        "webhook_id",
        "kind",
        "client",
        "subject",
        "says",
        "to",
        "status",
        "attempts",
        "result",
        "created_at",
    ]
    empty_hint = "Uplink messages, reports and whatever else the server sends over HTTP appear here."
    list_filter = [
        choice_filter(
            "state",
            pending=lambda: Q(ended_at=None),
            undelivered=lambda: _ended(*UNDELIVERED),
            **{state.value: partial(_ended, state) for state in State if state != State.PENDING},
        ),
        "kind",
        "client",
    ]
    list_select_related = ["client"]
    search_fields = ["subject__exact"]
    search_help_text = "A whole webhook-id, resource URI or ueId"
    fields = [
        *(
            "webhook_id",
            "kind",
            "client",
            "resource",
            "subject",
            "says",
            "to",
            "status",
            "attempts",
            "result",
        ),
        *("created_at", "retry_at", "expires_at", "ended_at", "content", "trace"),
    ]
    inlines = [AttemptInline]
    actions = ["replay", "cancel"]
    actions_detail = ["replay_one"]

    def found_by(self, term: str) -> Q:
        if match := WEBHOOK_ID.fullmatch(term):
            return Q(pk=int(match[1]), nonce=match[2])
        if resource_id := last_uuid(term):
            return Q(resource=resource_id) | Q(subject__in=[resource_id, term])
        return Q(subject=term)

    @admin.display(description="webhook-id")
    def webhook_id(self, notification: Notification) -> str:
        return str(notification)

    def says(self, notification: Notification) -> str:
        """Its payload, or a report's result."""
        if (payload := content_of(notification)) is not None:
            return payloads.describe(payload)
        return notification.body.strip('"') if notification.body.startswith('"') else ""

    def to(self, notification: Notification) -> str:
        return without_password(notification.url)

    @display(
        description="state",
        label={"sent": "success", "pending": "info", "failed": "danger", "expired": "danger"},
    )
    def status(self, notification: Notification) -> str:
        return notification.state

    def trace(self, notification: Notification) -> str:
        return trace_link(notification)

    @admin.display(description="body")
    def content(self, notification: Notification) -> str:
        return (
            as_text(notification.body)
            if notification.body[0] == "<"
            else as_json(json.loads(notification.body))
        )

    @admin.action(description="Send again", permissions=["operate"])
    def replay(self, request: HttpRequest, rows: QuerySet[Notification]) -> None:
        advice = "Any others are still waiting, or their resource, delivery or client has ended."
        self._apply(request, rows, services.replay, f"Queued {{}} again. {advice}")

    @admin.action(description="Cancel", permissions=["operate"])
    def cancel(self, request: HttpRequest, rows: QuerySet[Notification]) -> None:
        cancel = partial(services.cancel, reason=f"Cancelled by {request.user}")
        self._apply(request, rows, cancel, "Cancelled {} that were waiting.")

    @transaction.atomic
    def _apply(
        self, request: HttpRequest, rows: QuerySet[Notification], act: Callable[[Any], int], outcome: str
    ) -> None:
        names = ", ".join(map(str, rows[:10]))
        outcome = outcome.format(act(rows))
        self.audit(request, names, outcome)
        self.message_user(request, outcome)

    def has_replay_one_permission(self, request: HttpRequest, object_id: str) -> bool:
        notification = self.get_object(request, object_id)
        return self.has_operate_permission(request) and bool(notification and notification.ended_at)

    @action(description="Send again", url_path="replay", permissions=["replay_one"])
    def replay_one(self, request: HttpRequest, object_id: str) -> HttpResponse:
        rows = Notification.objects.filter(pk=object_id)
        consequence = "It goes out again under the same webhook-id."
        form = {"shown": list(rows), "selected": [object_id], "action": "replay", "verb": "Send again"}
        return self.render(
            request,
            "admin/confirm.html",
            title="Send again?",
            consequence=consequence,
            target=list_url(Notification, q=rows.get()),
            select_across="0",
            **form,
        )


class NotifiedPage(ResourcePage):
    """For resources with a notifUri."""

    actions = ["revoke", "send_test_notification"]
    actions_detail = ["test_one", "revoke_one"]

    @admin.action(description="Send test notification", permissions=["operate"])
    def send_test_notification(self, request: HttpRequest, resources: QuerySet[Any]) -> HttpResponse | None:
        consequence = "The receiver gets the test notification of TS 29.122, even if it never asked for one."
        return self.confirmed(
            request,
            resources.filter(live()),
            "send_test_notification",
            consequence,
            subscribers.send_operators_test,
        )

    @action(description="Send test notification", url_path="test", permissions=["revoke_one"])
    def test_one(self, request: HttpRequest, object_id: str) -> HttpResponse:
        return self.for_one(request, object_id, self.send_test_notification)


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
    empty_hint = "A receiver is a client's notification URI. It appears with its first notification."
    actions = ["replay_failures"]
    actions_detail = ["replay_one"]
    fields = [
        *list_display,
        "failures",
        "failing_since",
        "refusing_since",
        "paused_until",
        "due_at",
        "leased_by",
    ]

    @admin.display(description="URI")
    def uri(self, receiver: Receiver) -> str:
        return without_password(receiver.url)

    @display(label={"healthy": "success", "retrying": "warning", "failing": "danger"})
    def health(self, receiver: Receiver) -> str:
        return "failing" if receiver.failing else "retrying" if receiver.failures else "healthy"

    def notifications(self, receiver: Receiver) -> str:
        return list_link(Notification, "Show", receiver=receiver.pk)

    @admin.action(description="Replay failures", permissions=["operate"])
    def replay_failures(self, request: HttpRequest, receivers: QuerySet[Receiver]) -> HttpResponse | None:
        def act(receiver: Receiver) -> str:
            services.resume(receiver.client_id, receiver.url, is_back=False)
            failures = Notification.objects.filter(_ended(*UNDELIVERED), receiver=receiver)
            return f"Queued {services.replay(failures)} again. What waited is tried now."

        consequence = "All that failed or expired goes out again, and what waits for a retry is tried now."
        return self.confirmed(request, receivers, "replay_failures", consequence, act)

    @action(description="Replay failures", url_path="replay", permissions=["operate"])
    def replay_one(self, request: HttpRequest, object_id: str) -> HttpResponse:
        return self.for_one(request, object_id, self.replay_failures)


@admin.register(Attempt)
class AttemptAdmin(ReadOnlyPage):
    empty_hint = "No request has failed. Those that do are kept here with their reason."
    list_display = fields = ["at", "webhook_id", "status", "result"]
    list_filter = ["status", "at"]
    search_fields = ["result"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Attempt]:
        nonce = Notification.objects.filter(pk=OuterRef("notification")).values("nonce")
        return super().get_queryset(request).annotate(nonce=Subquery(nonce))

    @admin.display(description="webhook-id")
    def webhook_id(self, attempt: Any) -> str:
        name = webhook_id(attempt.notification_id, attempt.nonce)
        return trace_link(name, name) if attempt.nonce else "purged"


class RemoteForm(forms.ModelForm):
    class Meta:
        labels = {"client_id": "client_id"}  # Django would capitalise it.

    client_secret = forms.CharField(
        label="client_secret",
        required=False,
        max_length=1024,
        widget=UnfoldAdminPasswordWidget(attrs={"autocomplete": "new-password"}),
        help_text="Never shown. Empty keeps the present one.",
    )
    serves = LinesField(
        required=False,
        help_text="One glob on each line: a peer's domains, a broadcast gateway's areas, or gateway kinds.",
    )

    def clean_client_secret(self) -> str:
        return self.cleaned_data["client_secret"] or self.instance.client_secret


@admin.register(Remote)
class RemoteAdmin(Page):
    form = RemoteForm
    empty_hint = "Add the peers, gateways and network functions that this server calls. None is required."
    list_display = ["name", "kind", "api_root", "health", "last_error", "called_at"]
    list_filter = ["kind", "enabled"]
    search_fields = ["name", "api_root"]
    readonly_fields = ["called_at", "last_error"]

    def get_fields(self, request: HttpRequest, obj: Remote | None = None) -> list[str]:
        hidden = [] if obj is None or self.has_change_permission(request, obj) else ["client_secret"]
        return [name for name in super().get_fields(request, obj) if name not in hidden]

    @display(label={"healthy": "success", "failing": "danger"})
    def health(self, remote: Remote) -> str:
        return remote.health
