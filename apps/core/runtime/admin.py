from django.contrib import admin
from django.contrib.admin.models import LogEntry

from apps.core.runtime.adminkit import ReadOnlyPage
from apps.core.runtime.models import Change, Heartbeat


@admin.register(Heartbeat)
class HeartbeatAdmin(ReadOnlyPage):
    list_display = ["process", "role", "seen_at"]
    list_filter = ["role"]
    search_fields = ["process"]
    ordering = ["-seen_at"]


@admin.register(Change)
class ChangeAdmin(ReadOnlyPage):
    list_display = ["topic", "key", "at"]
    list_filter = ["topic"]
    search_fields = ["key"]


@admin.register(LogEntry)
class LogEntryAdmin(ReadOnlyPage):
    list_display = ["action_time", "user", "content_type", "object_repr", "what"]
    list_filter = ["user", "action_time"]
    list_select_related = ["user", "content_type"]
    search_fields = ["object_id", "object_repr", "change_message"]

    def what(self, entry: LogEntry) -> str:
        return entry.get_change_message() or entry.get_action_flag_display()
