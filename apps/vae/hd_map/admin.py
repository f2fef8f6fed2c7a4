from django.contrib import admin

from apps.core.devices.admin import DeliveryAdmin, DeviceAnswers
from apps.core.outbox.admin import NotifiedPage
from apps.core.sbi.admin import STATE_FILTER
from apps.vae.hd_map.models import HdMapSubscription, ReportingFrame


@admin.register(HdMapSubscription)
class HdMapSubscriptionAdmin(DeviceAnswers, NotifiedPage):
    empty_hint = (
        "Application servers with the right to positions follow a vehicle. Try it under API reference."
    )
    consequence = "Vehicles are no longer asked to report for it. The client gets 404 for it from now on."
    list_display = ["host", "metres", "in_range", "client", "state", "created_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["data__ueId", "client__name"]
    search_help_text = "URI, the host's ueId or client"
    fields = ["in_range", "answers", *NotifiedPage.common_fields, "traffic"]

    @admin.display(description="range in metres")
    def metres(self, subscription: HdMapSubscription) -> int:
        return subscription.data["range"]

    def in_range(self, subscription: HdMapSubscription) -> str:
        if subscription.ended_at:
            return "-"
        return str(len(subscription.near_ue_ids)) if subscription.digest else "the host has no position"


admin.site.register(ReportingFrame, DeliveryAdmin)
