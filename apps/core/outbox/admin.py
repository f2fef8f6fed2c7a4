import json
from collections.abc import Callable
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin
from django.db import transaction
from django.db.models import OuterRef, Q, QuerySet, Subquery
from django.db.models.functions import Coalesce
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils import timezone
from django.utils.formats import localize
from django.utils.html import format_html, format_html_join
from django.utils.text import capfirst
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
from apps.core.runtime import declarations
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
    page_url,
    trace_link,
    without_password,
)
from apps.core.sbi.admin import ResourcePage, last_uuid
from apps.core.sbi.models import live

SHARED_FILTERS = ("q", "receiver", "client__id__exact")  # They mean the same in the outbox and in an archive.


class AttemptInline(ReadOnlyInline):
    model = Attempt
    fields = ["at", "status", "result"]
    ordering = ["-at"]


def _ended(*states: State) -> Q:
    return Q(state__in=states, ended_at__isnull=False)  # As the index has it.


class MessagePage(ReadOnlyPage):
    """Notifications, wherever they are kept."""

    change_list_template = "admin/notifications.html"
    search_fields = ["subject__exact"]
    search_help_text = "A whole webhook-id, resource URI or ueId"
    actions_detail = ["replay_one"]

    def as_notification(self, row: Any) -> Notification:
        return row

    def send_again(self, rows: QuerySet[Any]) -> int:
        return services.replay(rows)

    def found_by(self, term: str) -> Q:
        if match := WEBHOOK_ID.fullmatch(term):
            return Q(pk=int(match[1]), nonce=match[2])
        if resource_id := last_uuid(term):
            return Q(resource=resource_id) | Q(subject__in=[resource_id, term])
        return Q(subject=term)

    def _other_models(self) -> list[Any]:
        return declarations.listed("archives") if self.model is Notification else [Notification]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        shared = {name: request.GET[name] for name in SHARED_FILTERS if name in request.GET}
        others = [
            (capfirst(model._meta.verbose_name_plural), list_url(model, **shared))
            for model in self._other_models()
        ]
        context = {
            "other_lists": others,
            "is_outbox": self.model is Notification,
            "is_narrowed": bool(shared),
        }
        return super().changelist_view(request, context | (extra_context or {}))

    def _moved_to(self, object_id: str) -> str:
        """The page of a row that has left this table since the link to it was shown."""
        for model in self._other_models() if object_id.isdecimal() and len(object_id) < 19 else ():
            if model.objects.filter(pk=object_id).exists():
                return page_url(model, object_id)
        return ""

    def change_view(self, request: HttpRequest, object_id: str, *more: Any, **options: Any) -> HttpResponse:
        if self.has_view_permission(request) and (url := self._moved_to(object_id)):
            return redirect(url)
        return super().change_view(request, object_id, *more, **options)

    @admin.display(description="webhook-id")
    def webhook_id(self, row: Any) -> str:
        return str(row)

    def says(self, row: Any) -> str:
        """Its payload, or a report's result."""
        notification = self.as_notification(row)
        if (payload := content_of(notification)) is not None:
            return payloads.describe(payload)
        return notification.body.strip('"') if notification.body.startswith('"') else ""

    def to(self, row: Any) -> str:
        return without_password(self.as_notification(row).url)

    def trace(self, row: Any) -> str:
        return trace_link(row)

    @admin.display(description="body")
    def content(self, row: Any) -> str:
        return as_text(row.body) if row.body[0] == "<" else as_json(json.loads(row.body))

    @admin.action(description="Send again", permissions=["operate"])
    def replay(self, request: HttpRequest, rows: QuerySet[Any]) -> None:
        advice = (
            "Any others are still waiting, have moved to another list, "
            "or their resource, delivery or client has ended."
        )
        self._apply(request, rows, self.send_again, f"Queued {{}} again. {advice}")

    @transaction.atomic
    def _apply(
        self, request: HttpRequest, rows: QuerySet[Any], act: Callable[[Any], int], outcome: str
    ) -> None:
        names = ", ".join(map(str, rows[:10]))
        outcome = outcome.format(act(rows))
        self.audit(request, names, outcome)
        self.message_user(request, outcome)

    def has_replay_one_permission(self, request: HttpRequest, object_id: str) -> bool:
        row = self.get_object(request, object_id)
        return self.has_operate_permission(request) and bool(
            row.ended_at if row else self._moved_to(object_id)
        )

    @action(description="Send again", url_path="replay", permissions=["replay_one"])
    def replay_one(self, request: HttpRequest, object_id: str) -> HttpResponse:
        if not (row := self.get_object(request, object_id)):
            return redirect(self._moved_to(object_id) or list_url(self.model))
        return self.render(
            request,
            "admin/confirm.html",
            title="Send again?",
            consequence="It goes out again under the same webhook-id.",
            target=list_url(self.model, q=row),
            select_across="0",
            shown=[row],
            selected=[object_id],
            action="replay",
            verb="Send again",
        )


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
        cancel = partial(services.cancel, reason=f"Cancelled by {request.user}")
        self._apply(request, rows, cancel, "Cancelled {} that were waiting.")


class ArchivePage(MessagePage):
    """For a model that an app declares in `archives`. Its rows keep their id and nonce.

    They also have `client`, `receiver`, `resource`, `subject`, `attempts`, `ended_at` and `body`.
    """

    list_display = ["webhook_id", "client", "subject", "says", "to", "attempts", "result", "created_at"]
    list_filter = ["client"]
    fields = [
        *("webhook_id", "client", "resource", "subject", "says", "to", "attempts", "result"),
        *("created_at", "ended_at", "failed_attempts", "content", "trace"),
    ]
    actions = ["replay"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        return super().get_queryset(request).select_related("client", "receiver")

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Those for notifications, so that a role that an operator has made loses no row by its move."""
        return self.admin_site.get_model_admin(Notification).has_view_permission(request)

    def has_operate_permission(self, request: HttpRequest, object_id: str | None = None) -> bool:
        return request.user.has_perm("outbox.change_notification")

    def result(self, row: Any) -> str:
        return self.as_notification(row).result

    def created_at(self, row: Any) -> str:
        return localize(self.as_notification(row).created_at)

    def export_values(self, rows: list[Any]) -> dict[str, list[Any]]:
        return {"created_at": [self.as_notification(row).created_at for row in rows]}

    def failed_attempts(self, row: Any) -> str:
        attempts = Attempt.objects.filter(notification=row.pk)
        if not (newest := attempts.order_by("-at")[: AttemptInline.per_page]):
            return "none"
        lines = format_html_join("", "{}: {}<br>", ((localize(each.at), each.result) for each in newest))
        return format_html("{}{}", lines, list_link(Attempt, "Show all", notification=row.pk))

    def response_action(self, request: HttpRequest, queryset: QuerySet[Any]) -> Any:
        """A row that was sent again is in the outbox, so a search for it goes on there."""
        response, term = super().response_action(request, queryset), request.GET.get("q", "")
        if response and WEBHOOK_ID.fullmatch(term) and not self.model.objects.filter(self.found_by(term)):
            return redirect(list_url(Notification, q=term))
        return response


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
        nonces = [
            Subquery(model.objects.filter(pk=OuterRef("notification")).values("nonce"))
            for model in (Notification, *declarations.listed("archives"))
        ]
        return super().get_queryset(request).annotate(nonce=Coalesce(*nonces, None))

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
