"""The console's pages for notifications, in the outbox and in the archives that apps declare."""

import json
from collections import Counter
from collections.abc import Callable
from typing import Any

from django.contrib import admin
from django.db import transaction
from django.db.models import Case, Count, Q, QuerySet, Value, When
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils.formats import localize
from django.utils.html import format_html, format_html_join
from django.utils.text import capfirst
from unfold.decorators import action

from apps.core import payloads
from apps.core.outbox import services
from apps.core.outbox.contents import content_of
from apps.core.outbox.models import (
    WEBHOOK_ID,
    Attempt,
    Notification,
)
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import (
    ReadOnlyInline,
    ReadOnlyPage,
    as_json,
    as_text,
    list_link,
    list_url,
    page_url,
    trace_link,
    without_password,
)
from apps.core.sbi.admin import last_uuid
from apps.core.sbi.models import live

SHARED_FILTERS = ("q", "receiver", "client__id__exact")  # They mean the same in the outbox and in an archive.
REPLAY_NOTE = (
    "If its client has changed the URI, the new one is used. "
    "A sender that was told of a failure is not told again."
)


def left_out(rows: QuerySet[Any], obstacle: Case) -> str:
    """Says how many of the rows have an obstacle, and which."""
    counts = Counter(dict(rows.order_by().values_list(obstacle).annotate(Count("pk"))))
    return " ".join(f"Left out {count:,}: {why}." for why, count in counts.most_common() if why)


class AttemptInline(ReadOnlyInline):
    model = Attempt
    fields = ["at", "status", "result"]
    ordering = ["-at"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Attempt]:
        return services.failed_attempts().order_by(*self.ordering)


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

    def obstacle(self) -> Case:
        """An expression for why a row cannot be sent again."""
        return services.replay_obstacle()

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
        if not row.body:
            return "It was not kept."
        return as_text(row.body) if row.body[0] == "<" else as_json(json.loads(row.body))

    @admin.action(description="Send again", permissions=["operate"])
    def replay(self, request: HttpRequest, rows: QuerySet[Any]) -> HttpResponse | None:
        others = left_out(rows, self.obstacle())
        ready = rows.alias(why_not=self.obstacle()).filter(why_not="")
        if not ready.exists():
            why = others or "What you chose has moved to another list, or was purged."
            self.message_user(request, f"Nothing was sent again. {why}", "warning")
            return None

        def send(ids: list[int]) -> HttpResponse:
            """All in one transaction, so that they keep their order."""
            count = self.send_again(self.model.objects.filter(pk__in=ids))
            changed = f"Left out {len(ids) - count:,}: it changed meanwhile." if count < len(ids) else ""
            outcome = f"Queued {count:,} again." if count else "Nothing was sent again."
            self.message_user(request, f"{outcome} {others} {changed}", "success" if count else "warning")
            return redirect(request.get_full_path())

        consequence = f"Each goes out again under the same webhook-id. {REPLAY_NOTE} {others}"
        page = self.confirmed(request, ready, "replay", consequence, lambda row: row.pk, show=send)
        if context := getattr(page, "context_data", None):
            context |= {"verb": "Send again", "title": context["title"].replace("Replay", "Send again")}
        return page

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
        page = self.replay(request, self.get_queryset(request).filter(pk=row.pk))
        if context := getattr(page, "context_data", None):
            context["target"] = list_url(self.model, q=row)
        return page or redirect(page_url(self.model, row.pk))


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

    def obstacle(self) -> Case:
        return Case(
            When(client__enabled=False, then=Value("its client is disabled")),
            When(~live("resource__"), then=Value("its resource has ended")),
            When(receiver__url=None, then=Value("its receiver was removed")),
            default=Value(""),
        )

    def result(self, row: Any) -> str:
        return self.as_notification(row).result

    def created_at(self, row: Any) -> str:
        return localize(self.as_notification(row).created_at)

    def export_values(self, rows: list[Any]) -> dict[str, list[Any]]:
        return {"created_at": [self.as_notification(row).created_at for row in rows]}

    def failed_attempts(self, row: Any) -> str:
        attempts = services.failed_attempts().filter(notification=row.pk)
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
