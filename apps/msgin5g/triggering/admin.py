from django.contrib import admin
from django.db.models import Q

from apps.core.runtime.adminkit import ReadOnlyPage, choice_filter
from apps.msgin5g.triggering.models import Wakeup


@admin.register(Wakeup)
class WakeupAdmin(ReadOnlyPage):
    empty_hint = "To wake absent devices, add an NEF under Remote systems, and give them a trigger port."
    list_display = ["ue_id", "started_at", "triggered_at", "result", "reachable_at", "problem"]
    list_filter = [choice_filter("state", waking=lambda: ~Q(started_at=None), failing=lambda: ~Q(problem=""))]
    search_fields = ["ue_id"]
    fields = [*list_display, "nef", "subscription", "transaction", "due_at"]
