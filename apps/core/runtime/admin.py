from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.db.models import Q

from apps.core.runtime.adminkit import ReadOnlyPage
from apps.core.runtime.models import Change, Heartbeat, IdSeries, Purge, Submission, Tally
from apps.core.runtime.text.uuids import last_uuid


@admin.register(Heartbeat)
class HeartbeatAdmin(ReadOnlyPage):
    empty_hint = "No link, worker or beat is running. Start them with vae serve."
    list_display = ["process", "role", "problem", "seen_at"]
    list_filter = ["role"]
    search_fields = ["process"]
    ordering = ["-seen_at"]


@admin.register(Change)
class ChangeAdmin(ReadOnlyPage):
    empty_hint = "The link processes hear of revocations and other changes here. Rows stay for an hour."
    list_display = ["topic", "key", "at"]
    list_filter = ["topic"]
    search_fields = ["key"]


@admin.register(Purge)
class PurgeAdmin(ReadOnlyPage):
    empty_hint = "A worker purges every minute. If this stays empty, check that worker and beat run."
    list_display = ["at", "removed", "seconds"]
    list_filter = ["at"]
    search_fields = ["removed"]


@admin.register(Tally)
class TallyAdmin(ReadOnlyPage):
    empty_hint = "The counters behind /metrics appear here after the first request."
    list_display = ["name", "labels", "value"]
    list_filter = ["name"]
    search_fields = ["labels"]


@admin.register(IdSeries)
class IdSeriesAdmin(ReadOnlyPage):
    empty_hint = "Only PostgreSQL has these. They keep ids from being given out twice after a failover."
    list_display = ["name", "server_started"]
    list_filter = ["server_started"]
    search_fields = ["name"]


@admin.register(Submission)
class SubmissionAdmin(ReadOnlyPage):
    empty_hint = "The console's forms are noted here for a day, so that none is carried out twice."
    list_display = fields = ["path", "at"]
    list_filter = ["at"]
    search_fields = ["path"]
    ordering = ["-at"]


@admin.register(LogEntry)
class LogEntryAdmin(ReadOnlyPage):
    """The audit log. It is never purged."""

    empty_hint = "Whatever an operator changes, revokes or replays is recorded here."
    list_display = fields = ["action_time", "user", "content_type", "object_repr", "object_id", "what"]
    list_filter = ["user", "action_time"]
    list_select_related = ["user", "content_type"]
    search_fields = ["object_id", "object_repr", "change_message"]
    search_help_text = "A name, a value or a resource's URI"

    def found_by(self, term: str) -> Q | None:
        uid = last_uuid(term)
        return (
            Q(*((f"{name}__icontains", uid) for name in self.search_fields), _connector=Q.OR) if uid else None
        )

    def what(self, entry: LogEntry) -> str:
        return entry.get_change_message() or entry.get_action_flag_display()
