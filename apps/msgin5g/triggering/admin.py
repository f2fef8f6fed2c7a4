from django.contrib import admin
from django.db.models import Q
from unfold.decorators import display

from apps.core.runtime.adminkit import ReadOnlyPage, choice_filter
from apps.msgin5g.triggering.models import MISSED, Wakeup

_FAILING = ~Q(problem="") | Q(result__in=MISSED)


@admin.register(Wakeup)
class WakeupAdmin(ReadOnlyPage):
    empty_hint = "To wake absent devices, add an NEF under Remote systems, and give them a trigger port."
    list_display = ["ue_id", "state", "started_at", "triggered_at", "result", "reachable_at", "problem"]
    list_filter = [
        choice_filter("state", waking=lambda: ~Q(started_at=None) & ~_FAILING, failing=_FAILING.copy)
    ]
    search_fields = ["ue_id"]
    fields = [*list_display, "nef", "subscription", "transaction", "due_at"]

    @display(label={"waking": "info", "failing": "danger"})
    def state(self, wakeup: Wakeup) -> str:
        if wakeup.problem or wakeup.result in MISSED:
            return "failing"
        return "waking" if wakeup.started_at else "nothing waits"
