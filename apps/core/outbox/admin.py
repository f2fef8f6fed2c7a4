from functools import partial
from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import Case, Exists, OuterRef, Q, QuerySet, Subquery, Value, When
from django.db.models.functions import Coalesce
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils import timezone
from unfold.decorators import action, display
from unfold.widgets import UnfoldAdminPasswordWidget

from apps.core.outbox import health, probes, services, subscribers
from apps.core.outbox.message_pages import REPLAY_NOTE, AttemptInline, MessagePage, left_out
from apps.core.outbox.models import (
    UNDELIVERED,
    Attempt,
    Notification,
    Receiver,
    Redirect,
    Remote,
    State,
    webhook_id,
)
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import (
    LinesField,
    Page,
    ReadOnlyPage,
    choice_filter,
    list_link,
    list_url,
    trace_link,
    without_password,
)
from apps.core.runtime.adminkit.display import age
from apps.core.sbi.admin import ResourcePage
from apps.core.sbi.models import EndReason, live

MAX_TESTED = 50
_ENDED_BY_HAND = (EndReason.REVOKED.value, EndReason.DELETED.value)


def _ended(*states: State) -> Q:
    return Q(state__in=states, ended_at__isnull=False)  # As the index has it.


@admin.register(Notification)
class NotificationAdmin(MessagePage):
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
    fields = [
        *("webhook_id", "kind", "client", "resource", "subject", "says", "to", "status"),
        *("attempts", "result", "created_at", "retry_at", "expires_at", "ended_at", "content", "trace"),
    ]
    inlines = [AttemptInline]
    actions = ["replay", "cancel"]

    @display(
        description="state",
        label={"sent": "success", "pending": "info", "failed": "danger", "expired": "danger"},
    )
    def status(self, notification: Notification) -> str:
        return notification.state

    @admin.action(description="Cancel", permissions=["operate"])
    def cancel(self, request: HttpRequest, rows: QuerySet[Notification]) -> None:
        if not rows.filter(ended_at=None).exists():
            self.message_user(request, "Nothing to cancel: it has already ended.", "warning")
            return
        cancel = partial(services.cancel, reason=f"Cancelled by {request.user}")
        self._apply(request, rows, cancel, "Cancelled {} that were waiting.")


class NotifiedPage(ResourcePage):
    """For resources with a notifUri."""

    actions = ["revoke", "send_test_notification"]
    actions_detail = ["test_one", "revoke_one"]

    @admin.action(description="Send test notification", permissions=["operate"])
    def send_test_notification(self, request: HttpRequest, resources: QuerySet[Any]) -> HttpResponse | None:
        obstacle = Case(
            *(When(end_reason=reason, then=Value(f"it was {reason}")) for reason in _ENDED_BY_HAND),
            When(~live(), then=Value("it has expired")),
            When(client__enabled=False, then=Value("its client is disabled")),
            default=Value(""),
        )
        others, ready = left_out(resources, obstacle), resources.alias(why_not=obstacle).filter(why_not="")
        if not ready.exists():
            why = others or "What you chose has no receiver."
            self.message_user(request, f"No test notification was sent. {why}", "warning")
            return None
        consequence = "The receiver gets the test notification of TS 29.122, even if it never asked for one."
        return self.confirmed(
            request,
            ready,
            "send_test_notification",
            f"{consequence} {others}",
            subscribers.send_operators_test,
        )

    @action(description="Send test notification", url_path="test", permissions=["operate"])
    def test_one(self, request: HttpRequest, object_id: str) -> HttpResponse:
        return self.for_one(request, object_id, self.send_test_notification)


@admin.register(Receiver)
class ReceiverAdmin(ReadOnlyPage):
    list_display = ["uri", "client", "health", "fault", "used_at", "notifications"]
    list_filter = [
        choice_filter(
            "health",
            failing=health.failing,
            paused=lambda: Q(paused_until__gt=timezone.now()),
            healthy=lambda: ~health.has_fault(),
            unused=lambda: health.has_fault() & ~health.failing(),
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
        "fault_since",
        "refusing_since",
        "paused_until",
        "due_at",
        "leased_by",
    ]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Receiver]:
        state = Case(
            When(health.failing(), then=Value("failing")),
            When(health.has_fault(), then=Value("unused")),
            default=Value("healthy"),
        )
        return super().get_queryset(request).annotate(state=state)

    @admin.display(description="URI")
    def uri(self, receiver: Receiver) -> str:
        return without_password(receiver.url)

    @display(label={"healthy": "success", "failing": "danger"})
    def health(self, receiver: Any) -> str:
        return receiver.state

    @admin.display(description="last fault")
    def fault(self, receiver: Receiver) -> str:
        at = receiver.last_fault_at
        return f"{receiver.last_error} ({age(at)} ago)" if at else receiver.last_error

    def notifications(self, receiver: Receiver) -> str:
        return list_link(Notification, "Show", receiver=receiver.pk)

    @admin.action(description="Replay failures", permissions=["operate"])
    def replay_failures(self, request: HttpRequest, receivers: QuerySet[Receiver]) -> HttpResponse | None:
        def act(receiver: Receiver) -> str:
            services.resume(receiver.client_id, receiver.url, is_back=False)
            moved_here = Exists(Redirect.of_outer_notification().filter(new_receiver_id=receiver.pk))
            failures = Notification.objects.filter(
                _ended(*UNDELIVERED), Q(receiver=receiver.pk) | moved_here, client=receiver.client_id
            )
            others = left_out(failures, services.replay_obstacle())
            if count := services.replay(failures):
                return f"Queued {count:,} again. {others} What waited is tried now."
            return f"Nothing was queued. {others or 'None has failed or expired.'} What waited is tried now."

        consequence = "All that failed or expired goes out again, and what waits for a retry is tried now."
        return self.confirmed(request, receivers, "replay_failures", f"{consequence} {REPLAY_NOTE}", act)

    @action(description="Replay failures", url_path="replay", permissions=["operate"])
    def replay_one(self, request: HttpRequest, object_id: str) -> HttpResponse:
        return self.for_one(request, object_id, self.replay_failures)


@admin.register(Redirect)
class RedirectAdmin(ReadOnlyPage):
    empty_hint = "When a client changes a resource's URI, this is where notifications are sent again to."
    list_display = fields = ["at", "resource_id", "uri"]
    list_filter = ["at"]
    search_fields = ["url"]

    @admin.display(description="new URI")
    def uri(self, row: Redirect) -> str:
        return str(row)


@admin.register(Attempt)
class AttemptAdmin(ReadOnlyPage):
    empty_hint = "No request has failed. Those that do are kept here with their reason."
    list_display = fields = ["at", "webhook_id", "status", "result"]
    list_filter = ["status", "at"]
    search_fields = ["result"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Attempt]:
        nonces = [
            Subquery(model.objects.filter(pk=OuterRef("notification")).values("nonce"))
            for model in (Notification, *declarations.listed("archives"))
        ]
        return services.failed_attempts().annotate(nonce=Coalesce(*nonces, None))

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
    list_display = ["name", "kind", "api_root", "health", "last_error", "last_call"]
    list_filter = ["kind", "enabled"]
    search_fields = ["name", "api_root"]
    readonly_fields = ["health", "last_call", "called_at", "last_error"]
    actions = ["test"]
    actions_detail = ["test_one"]

    def get_fields(self, request: HttpRequest, obj: Remote | None = None) -> list[str]:
        hidden = [] if obj is None or self.has_change_permission(request, obj) else ["client_secret"]
        return [name for name in super().get_fields(request, obj) if name not in hidden]

    @display(label={"healthy": "success", "failing": "danger"})
    def health(self, remote: Remote) -> str:
        return remote.health

    def last_call(self, remote: Remote) -> str:
        return f"{age(remote.called_at)} ago" if remote.called_at else "none"

    @admin.action(description="Test", permissions=["operate"])
    def test(self, request: HttpRequest, remotes: QuerySet[Remote]) -> HttpResponse | None:
        if not 0 < remotes.count() <= MAX_TESTED:
            self.message_user(request, f"Choose 1 to {MAX_TESTED} remote systems to test.", "warning")
            return None

        def probe(chosen: list[Remote]) -> HttpResponse:
            """Runs after the audit entries' transactions, so that none waits for the network."""
            for finding in probes.probe(chosen):
                self.message_user(request, finding.text, finding.level)
            return redirect(list_url(Remote))

        consequence = (
            "The server connects, gets a token if it needs one, and sends a GET that changes nothing."
        )
        return self.confirmed(request, remotes, "test", consequence, lambda remote: remote, show=probe)

    @action(description="Test", url_path="test", permissions=["operate"])
    def test_one(self, request: HttpRequest, object_id: str) -> HttpResponse:
        return self.for_one(request, object_id, self.test)
