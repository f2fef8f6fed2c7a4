"""What all admin pages share."""

import json
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import urlencode

from django import forms
from django.contrib import admin
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.admin.models import CHANGE, LogEntry
from django.db import models, transaction
from django.db.models import Func, Q, QuerySet, Subquery, Value
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import reverse
from django.utils.html import format_html
from unfold.admin import ModelAdmin, TabularInline
from unfold.widgets import UnfoldAdminTextareaWidget, UnfoldAdminTextInputWidget

SHOWN = 20


class ReadOnly:
    def has_add_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


class ReasonForm(forms.Form):
    reason = forms.CharField(required=False, max_length=500, widget=UnfoldAdminTextInputWidget)


class Page(ModelAdmin):
    show_full_result_count = False
    list_per_page = 50
    ordering = ["-pk"]

    def has_operate_permission(self, request: HttpRequest, object_id: str | None = None) -> bool:
        """Actions need the model's change permission, even where no form can change it."""
        return request.user.has_perm(f"{self.opts.app_label}.change_{self.opts.model_name}")

    def confirmed(
        self,
        request: HttpRequest,
        rows: QuerySet[Any],
        action: str,
        consequence: str,
        act: Callable[[Any], object],
    ) -> HttpResponse | None:
        """Asks first. Then it calls `act` for each row, with an entry in that row's history."""
        verb = action.replace("_", " ").capitalize()
        form = ReasonForm(request.POST)
        if request.POST.get("post") and form.is_valid():
            note = ": ".join(filter(None, [verb, form.cleaned_data["reason"]]))
            chosen = list(rows)
            for row in chosen:
                with transaction.atomic():
                    act(row)
                    LogEntry.objects.log_actions(request.user.pk, [row], CHANGE, note)  # type: ignore[arg-type]
            self.message_user(request, f"{verb}: done for {self._counted(len(chosen))}.")
            return None
        count = rows.count()
        context = self.admin_site.each_context(request) | {
            "title": f"{verb}: {self._counted(count)}",
            "opts": self.opts,
            "target": request.get_full_path() if request.POST else list_url(self.model),
            "action": action,
            "verb": verb,
            "consequence": consequence,
            "selected": request.POST.getlist(ACTION_CHECKBOX_NAME) or [row.pk for row in rows],
            "select_across": request.POST.get("select_across", "0"),
            "shown": [str(row) for row in rows[:SHOWN]],
            "more": max(count - SHOWN, 0),
            "form": form,
        }
        return TemplateResponse(request, "admin/confirm.html", context)

    def _counted(self, count: int) -> str:
        return f"{count} {self.opts.verbose_name if count == 1 else self.opts.verbose_name_plural}"


class ReadOnlyPage(ReadOnly, Page):
    """Rows change only through actions, which call the same services as the APIs."""


class ReadOnlyInline(ReadOnly, TabularInline):
    per_page = 20
    hide_title = True


class LinesField(forms.CharField):
    """A list of identifiers, one on each line."""

    widget = UnfoldAdminTextareaWidget(attrs={"rows": 4})

    def prepare_value(self, value: Any) -> Any:
        return "\n".join(value) if isinstance(value, list) else value

    def clean(self, value: Any) -> list[str]:
        lines = (line.strip() for line in super().clean(value).splitlines())
        return list(dict.fromkeys(filter(None, lines)))

    def has_changed(self, initial: Any, data: Any) -> bool:
        return (initial or []) != self.clean(data)


def choice_filter(name: str, **choices: Callable[[], Q]) -> type[admin.SimpleListFilter]:
    """A list filter for a state that is worked out and not stored."""

    class Filter(admin.SimpleListFilter):
        title = parameter_name = name

        def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
            return [(choice, choice.capitalize()) for choice in choices]

        def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
            condition = choices.get(self.value() or "")
            return queryset.filter(condition()) if condition else queryset

    return Filter


def count_of(rows: QuerySet[Any]) -> Subquery:
    """A column that is counted only for the rows that a page shows."""
    return Subquery(rows.order_by().annotate(count=Func(Value(1), function="COUNT")).values("count"))


def list_url(model: type[models.Model], **filters: object) -> str:
    url = reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist")
    return f"{url}?{urlencode(filters)}" if filters else url


def list_link(model: type[models.Model], text: str, **filters: object) -> str:
    return format_html('<a class="text-link" href="{}">{}</a>', list_url(model, **filters), text)


def as_text(text: str) -> str:
    return format_html('<pre class="vae-json">{}</pre>', text)


def as_json(value: Any) -> str:
    return as_text(json.dumps(value, indent=2, ensure_ascii=False))


def without_password(url: str) -> str:
    return re.sub(r"(?<=://)[^/?#]*@", "***@", url, count=1)
