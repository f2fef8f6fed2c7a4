"""The pages of state for devices, and of area events."""

from typing import Any

from django.contrib import admin
from django.db.models import Count, Exists, OuterRef, Q, QuerySet
from django.http import HttpRequest
from django.template.loader import render_to_string
from django.utils.html import format_html

from apps.core.devices.models import AreaWatch, Holder, Result, State, StateResult, Stay
from apps.core.runtime.adminkit import (
    ReadOnlyPage,
    as_json,
    choice_filter,
    count_of,
    list_link,
    list_url,
    trace_link,
)
from apps.core.sbi.models import Resource

SHOWN = 20
ANSWERS = {
    "refused": Q(answer=Result.FAIL),
    "waiting": Q(answer="", delivery__isnull=False),
    "acknowledged": Q(answer=Result.SUCCESS),
}


def _word(holder: Holder) -> str:
    if holder.answer:
        return "acknowledged" if holder.answer == Result.SUCCESS else "refused"
    return "waiting" if holder.delivery else "not recorded"


def _refusing() -> QuerySet[Holder]:
    return Holder.objects.filter(ANSWERS["refused"], state__resource=OuterRef("pk"))


_REFUSED_FILTER = choice_filter("devices", refused=lambda: Q(Exists(_refusing())))


class DeviceAnswers:
    """Fields for the page of a resource that keeps a state on devices. Its list gains the refusals."""

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        resources = super().get_queryset(request)  # type: ignore[misc]
        return resources.annotate(refusing=count_of(_refusing()))

    def get_list_display(self, request: HttpRequest) -> list[Any]:
        return [*super().get_list_display(request), "refusals"]  # type: ignore[misc]

    def get_list_filter(self, request: HttpRequest) -> list[Any]:
        return [*super().get_list_filter(request), _REFUSED_FILTER]  # type: ignore[misc]

    def refusals(self, resource: Any) -> str:
        if not resource.refusing:
            return "-"
        return format_html(
            '<span class="text-red-700 dark:text-red-400">{} refused</span>', resource.refusing
        )

    @admin.display(description="Devices' answers")
    def answers(self, resource: Resource) -> str:
        """Those that need a look come first."""
        states = list(resource.states.values_list("pk", flat=True))
        holders = Holder.objects.filter(state__in=states)
        counts = holders.aggregate(**{word: Count("pk", filter=rule) for word, rule in ANSWERS.items()})
        shown = holders.alias(fine=Q(answer=Result.SUCCESS)).order_by("fine", "-answer", "ue_id")[:SHOWN]
        url = list_url(Holder, state__in=",".join(map(str, states)))
        context = {
            "counts": [(count, word, f"{url}&reply={word}") for word, count in counts.items() if count],
            "rows": [(trace_link(each.ue_id, each.ue_id), _word(each), each) for each in shown],
        }
        return render_to_string("admin/answers.html", context)

    @admin.display(description="result")
    def latest_result(self, resource: Resource) -> str:
        return str(StateResult.objects.filter(state__resource=resource).first() or "-")


@admin.register(State)
class StateAdmin(ReadOnlyPage):
    empty_hint = "What a resource keeps on devices, such as a dynamic group's settings, appears here."
    list_display = ["__str__", "resource", "group_id", "service_id", "active", "devices"]
    fields = [*list_display[1:], "ue_ids", "in_area", "over_http", "content"]
    list_filter = ["kind", "active"]
    list_select_related = ["resource"]
    search_fields = ["group_id", "service_id"]

    def devices(self, state: State) -> str:
        return list_link(Holder, "Show", state=state.pk)

    @admin.display(description="frame")
    def content(self, state: State) -> str:
        return as_json(state.frame)


@admin.register(Holder)
class HolderAdmin(ReadOnlyPage):
    empty_hint = "A device appears here when it becomes the target of a state."
    list_display = fields = ["ue_id", "state", "version", "reply", "reason", "answered_at", "messages"]
    list_filter = [choice_filter("reply", **{word: rule.copy for word, rule in ANSWERS.items()}), "missed"]
    list_select_related = ["state"]
    search_fields = ["ue_id__exact"]
    search_help_text = "A whole ueId"

    @admin.display(description="answer")
    def reply(self, holder: Holder) -> str:
        return _word(holder)

    def messages(self, holder: Holder) -> str:
        return trace_link(holder.ue_id)


@admin.register(StateResult)
class StateResultAdmin(ReadOnlyPage):
    empty_hint = "A state appears here if its client is told whether the devices have taken it."
    list_display = ["state", "__str__", "due_at"]
    fields = ["state", "requests", "result", "reason", "due_at"]
    list_filter = ["result"]
    list_select_related = ["state"]
    search_fields = ["state__kind"]


@admin.register(AreaWatch)
class AreaWatchAdmin(ReadOnlyPage):
    empty_hint = "An area appears here while a resource hears of its entries and exits."
    list_display = fields = ["resource", "stale_after", "devices"]
    list_filter = ["resource__client"]
    list_select_related = ["resource"]
    search_fields = ["resource__kind"]

    def devices(self, watch: AreaWatch) -> str:
        return list_link(Stay, "Show", watch=watch.pk)


@admin.register(Stay)
class StayAdmin(ReadOnlyPage):
    empty_hint = "A device appears here while it is in a watched area."
    list_display = fields = ["ue_id", "watch", "since", "stale_at"]
    list_filter = ["since"]
    list_select_related = ["watch"]
    search_fields = ["ue_id__exact"]
    search_help_text = "A whole ueId"
