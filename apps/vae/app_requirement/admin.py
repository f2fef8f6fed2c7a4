from django.contrib import admin
from django.db.models import Q
from unfold.decorators import display

from apps.core.outbox.admin import NotifiedPage
from apps.core.runtime.adminkit import ReadOnlyInline, ReadOnlyPage, choice_filter, trace_link
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.app_requirement.models import ApplicationRequirement, Reservation


class ReservationInline(ReadOnlyInline):
    model = Reservation
    fields = ["ue_id", "nrm", "location", "created_at"]
    ordering = ["ue_id"]


@admin.register(ApplicationRequirement)
class ApplicationRequirementAdmin(NotifiedPage):
    empty_hint = "Application servers ask for service levels through the API. Try one under API reference."
    consequence = (
        "Its priority and its network resources are released. A client that asked for it is told FAILURE, "
        "and gets 404 for it from now on."
    )
    list_display = ["target", "service_id", "level", "outcome", "reason", "client", "state", "created_at"]
    list_filter = [STATE_FILTER, "result", "level", "service_id", "client"]
    search_fields = ["ue_id", "group_id", "service_id", "client__name"]
    search_help_text = "URI, ueId, groupId, serviceId or client"
    fields = ["outcome", "reason", "held_for", *ResourcePage.common_fields, "traffic"]
    inlines = [ReservationInline]

    @admin.display(description="for")
    def target(self, requirement: ApplicationRequirement) -> str:
        return requirement.ue_id or f"group {requirement.group_id}"

    def held_for(self, requirement: ApplicationRequirement) -> str:
        return (
            trace_link(requirement.owner_id, "Another API's resource")
            if requirement.owner_id
            else "its client"
        )

    @display(description="result", label={"SUCCESSFUL": "success", "FAILURE": "danger", "waiting": "info"})
    def outcome(self, requirement: ApplicationRequirement) -> str:
        return requirement.result or ("none" if requirement.ended_at else "waiting")


@admin.register(Reservation)
class ReservationAdmin(ReadOnlyPage):
    empty_hint = "To reserve network resources, add an NRM server under Remote systems."
    list_display = ["ue_id", "requirement", "nrm", "location", "created_at"]
    list_filter = [
        choice_filter("answer", known=lambda: ~Q(location=""), unknown=lambda: Q(location="")),
        "nrm",
    ]
    list_select_related = ["requirement", "nrm"]
    search_fields = ["ue_id", "location"]
    ordering = ["-created_at"]
    fields = list_display
