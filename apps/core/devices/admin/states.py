"""The pages of state for devices, and of area events."""

from django.contrib import admin

from apps.core.devices.models import AreaWatch, Holder, State, Stay
from apps.core.runtime.adminkit import ReadOnlyPage, as_json, list_link, trace_link


@admin.register(State)
class StateAdmin(ReadOnlyPage):
    empty_hint = "What a resource keeps on devices, such as a dynamic group's settings, appears here."
    list_display = ["__str__", "resource", "group_id", "service_id", "active", "devices"]
    fields = [*list_display[1:], "ue_ids", "in_area", "content"]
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
    list_display = fields = ["ue_id", "state", "version", "missed", "messages"]
    list_filter = ["missed"]
    list_select_related = ["state"]
    search_fields = ["ue_id__exact"]
    search_help_text = "A whole ueId"

    def messages(self, holder: Holder) -> str:
        return trace_link(holder.ue_id)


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
