"""The base of every admin page: cheap lists, export, upload, and actions that ask first and are audited."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.admin.options import IncorrectLookupParameters, get_content_type_for_model
from django.core.exceptions import BadRequest, PermissionDenied
from django.core.signing import BadSignature
from django.db import transaction
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect
from django.template.defaultfilters import linebreaksbr
from django.template.response import TemplateResponse
from django.urls import path
from unfold.admin import ModelAdmin, TabularInline

from apps.core.runtime.adminkit import changes, export, selection
from apps.core.runtime.adminkit.display import list_url
from apps.core.runtime.adminkit.editing import CarefulForm
from apps.core.runtime.adminkit.forms import ReasonForm, UploadForm
from apps.core.runtime.adminkit.lists import NearPaginator
from apps.core.runtime.adminkit.once import mark_acted, once
from apps.core.runtime.database.locks import locked

SHOWN = 20
MAX_CHOSEN = 10_000  # Their keys must fit into one request, and into one SQLite statement.
CONFIRMED = "vae.confirmed"


class ReadOnly:
    def has_add_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


class Page(ModelAdmin):
    empty_hint = ""  # What to do next, while the list has no rows.
    export_also: Sequence[str] = ()  # Columns beside those of the list.
    upload_form: type[UploadForm] | None = None
    change_list_template: Any = "admin/list.html"
    change_form_template: Any = "admin/edit.html"
    list_per_page = 50
    ordering: Any = ["-pk"]
    # Each of these would read the whole table.
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    sortable_by: Any = ()

    @property
    def urls(self) -> list[Any]:
        """Every view of the page, also a subclass's, carries out a form once."""
        patterns = self.get_urls()
        for pattern in patterns:
            pattern.callback = once(pattern.callback, partial(list_url, self.model))
        return patterns

    def get_urls(self) -> list[Any]:
        views = {"export": self.export_view, "upload": self.upload_view}
        own = [path(f"{name}/", self.admin_site.admin_view(view)) for name, view in views.items()]
        return own + super().get_urls()

    def get_paginator(self, request: HttpRequest, queryset: Any, per_page: int, *_: Any, **__: Any) -> Any:
        page = request.GET.get("p", "")
        return NearPaginator(queryset, per_page, int(page[:9]) if page.isdecimal() else 1)

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        rows = super().get_changelist_instance(request)
        if not rows.query and not rows.get_filters_params():
            rows.full_result_count = rows.result_count  # Or the header offers to show all.
        return rows

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        term = search_term.strip()
        if term and (condition := self.found_by(term)):
            return queryset.filter(condition), False
        return super().get_search_results(request, queryset, search_term)

    def found_by(self, term: str) -> Q | None:
        """Large tables are searched for whole values, which their indexes find. None: as Django does."""
        whole = all(name.endswith("__exact") for name in self.search_fields)
        return Q(*((name, term) for name in self.search_fields), _connector=Q.OR) if whole else None

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        may_upload = self.upload_form and self.has_operate_permission(request)
        return super().changelist_view(request, {"may_upload": may_upload, **(extra_context or {})})

    def get_form(self, request: HttpRequest, obj: Any = None, **kwargs: Any) -> Any:
        form = super().get_form(request, obj, **kwargs)
        session_key = getattr(getattr(request, "session", None), "session_key", None) or ""
        careful: Any = type(
            form.__name__, (CarefulForm, form), {"session_key": session_key, "Meta": form.Meta}
        )
        careful.base_fields = form.base_fields
        return careful

    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if request.method != "POST":
            return super().changeform_view(request, *args, **kwargs)
        with locked(f"edit {self.opts.label}"):  # Of two saves at once, the second must see the first.
            return super().changeform_view(request, *args, **kwargs)

    def construct_change_message(
        self, request: HttpRequest, form: Any, formsets: Any, add: bool = False
    ) -> Any:
        mark_acted(request)
        if isinstance(form, CarefulForm):
            return changes.edit_note(form, add)
        return super().construct_change_message(request, form, formsets, add)

    def response_action(self, request: HttpRequest, queryset: QuerySet[Any]) -> Any:
        """Runs an action on the rows that were confirmed, whatever the list's filters select by now."""
        try:
            confirmed = selection.unpack(request)
        except BadSignature:
            self.message_user(request, "This confirmation is not valid. Choose the rows again.", "error")
            return None
        if confirmed is not None:
            request.META[CONFIRMED] = len(confirmed)
            post = request.POST.copy()
            post.setlist(ACTION_CHECKBOX_NAME, confirmed)
            post["select_across"] = "0"
            request.POST = post  # type: ignore[assignment]
            queryset = self.get_queryset(request)
            if isinstance(self.list_select_related, list | tuple):
                queryset = queryset.select_related(*self.list_select_related)
        deletes = request.POST.get("action") == "delete_selected"
        if deletes and request.POST.get("select_across") == "1":
            pks = list(queryset.values_list("pk", flat=True)[: MAX_CHOSEN + 1])
            if len(pks) > MAX_CHOSEN:
                self._refuse_so_many(request, "Delete")
                return None
            queryset = queryset.filter(pk__in=pks)
        response = super().response_action(request, queryset)
        context = getattr(response, "context_data", None) or {}
        if deletes and "queryset" in context:  # Django's page writes a field with the `pk` of each of these.
            context["queryset"] = [SimpleNamespace(pk=selection.pack(row.pk for row in context["queryset"]))]
        return response

    def _refuse_so_many(self, request: HttpRequest, verb: str) -> None:
        self.message_user(request, f"{verb} takes {MAX_CHOSEN:,} rows at a time. Narrow the list.", "error")

    def export_view(self, request: HttpRequest) -> HttpResponseBase:
        if not self.has_view_permission(request):
            raise PermissionDenied
        try:
            rows = self.get_changelist_instance(request).queryset
        except IncorrectLookupParameters:
            raise BadRequest from None
        return export.as_csv(self, rows, [*self.get_list_display(request), *self.export_also])

    def export_values(self, rows: list[Any]) -> dict[str, list[Any]]:
        """By column, the values for these rows, where the export's differ from those on the page."""
        return {}

    def upload_view(self, request: HttpRequest) -> HttpResponse:
        if not self.upload_form or not self.has_operate_permission(request):
            raise PermissionDenied
        form = self.upload_form(*((request.POST, request.FILES) if request.method == "POST" else ()))
        context = {"title": f"Upload {self.opts.verbose_name_plural}", "consequence": form.__doc__}
        if form.is_valid():
            try:
                form.read()
                if "preview" not in request.POST:
                    return self._load(request, form)
                context |= form.preview()
            except forms.ValidationError as error:
                form.add_error("file", f"{error.message} Nothing was loaded.")
        return self.render(request, form.page_template, verb="Upload", form=form, **context)

    def _load(self, request: HttpRequest, form: UploadForm) -> HttpResponse:
        with transaction.atomic():
            summary = form.load()
            names = ", ".join(str(file.name) for file in request.FILES.getlist("file"))
            self.audit(request, names, f"Upload: {summary}")
        self.message_user(request, linebreaksbr(summary, autoescape=True))
        return redirect(list_url(self.model))

    def render(self, request: HttpRequest, template: str, **context: Any) -> HttpResponse:
        frame = self.admin_site.each_context(request) | {"opts": self.opts, "back": list_url(self.model)}
        return TemplateResponse(request, template, frame | context)

    def has_operate_permission(self, request: HttpRequest, object_id: str | None = None) -> bool:
        """Actions need the model's change permission, even where no form can change it."""
        return request.user.has_perm(f"{self.opts.app_label}.change_{self.opts.model_name}")

    def audit(self, request: HttpRequest, what: str, note: str) -> None:
        """An entry for an action on no single row."""
        self._log(request, what, note)

    def audit_name(self, row: Any) -> str:
        """What the audit log calls a row that an action was applied to."""
        return str(row)

    def audit_values(self, row: Any) -> dict[str, Any]:
        """By label, stored values that actions change. The audit log gets the old and the new ones."""
        return {}

    def _log(self, request: HttpRequest, what: str, note: str, pk: object = None) -> None:
        mark_acted(request)
        LogEntry.objects.create(
            user_id=request.user.pk or 0,
            content_type=get_content_type_for_model(self.model),
            object_id=None if pk is None else str(pk),
            object_repr=what[:200],
            action_flag=CHANGE,
            change_message=note,
        )

    def confirmed(
        self,
        request: HttpRequest,
        rows: QuerySet[Any],
        action: str,
        consequence: str,
        act: Callable[..., object],
        form_class: type[ReasonForm] = ReasonForm,
        show: Callable[[list[Any]], HttpResponse] | None = None,
    ) -> HttpResponse | None:
        """Asks first. Then it calls `act` for each row, with the form's other fields and an audit entry."""
        verb = action.replace("_", " ").capitalize()
        pks = list(rows.values_list("pk", flat=True)[: MAX_CHOSEN + 1])
        count = len(pks)
        if count > MAX_CHOSEN:
            self._refuse_so_many(request, verb)
            return None
        if not count:
            self.message_user(
                request, f"{verb}: nothing was done. What you chose has ended or is gone.", "warning"
            )
            return None
        form = form_class(request.POST if request.POST.get("post") else None)
        if form.is_valid():
            note = ": ".join(filter(None, [verb, form.cleaned_data.pop("reason")]))
            if options := changes.entered(form, list(form.cleaned_data)):
                note += f" ({options})"
            results = [self._act_on(request, row, partial(act, **form.cleaned_data), note) for row in rows]
            if show:
                return show(results)
            told = "".join(f" {result}" for result in results[:SHOWN] if isinstance(result, str))
            if (gone := request.META.get(CONFIRMED, 0) - len(results)) > 0:
                told += f" Another {gone} had ended or gone before you confirmed."
            self.message_user(request, f"{verb}: done for {self._counted(len(results))}.{told}")
            return None
        target = request.get_full_path() if request.POST else list_url(self.model)
        return self.render(
            request,
            "admin/confirm.html",
            title=f"{verb}: {self._counted(count)}?",
            target=target,
            back=target,
            action=action,
            verb=verb,
            consequence=consequence,
            selected=[selection.pack(pks)],
            select_across="0",
            shown=[str(row) for row in rows[:SHOWN]],
            more=max(count - SHOWN, 0),
            form=form,
        )

    @transaction.atomic
    def _act_on(self, request: HttpRequest, row: Any, act: Callable[[Any], object], note: str) -> object:
        pk, before = row.pk, self.audit_values(row)
        result = act(row)
        sentences = [note]
        for label, value in self.audit_values(row).items():
            if words := changes.difference(before.get(label), value):
                sentences.append(f"Changed {label} {words}")
        if isinstance(result, str):
            sentences.append(result)
        self._log(request, self.audit_name(row), ". ".join(sentences), pk)
        return result

    def for_one(
        self, request: HttpRequest, object_id: str, act: Callable[[HttpRequest, Any], HttpResponse | None]
    ) -> HttpResponse:
        """A list's action, from the button on a row's own page."""
        row = self.get_object(request, object_id)
        answer = row and act(request, self.get_queryset(request).filter(pk=row.pk))
        return answer or redirect(list_url(self.model))

    def _counted(self, count: int) -> str:
        return f"{count} {self.opts.verbose_name if count == 1 else self.opts.verbose_name_plural}"


class ReadOnlyPage(ReadOnly, Page):
    """Rows change only through actions, which call the same services as the APIs."""


class ReadOnlyInline(ReadOnly, TabularInline):
    per_page = 20
    hide_title = True
