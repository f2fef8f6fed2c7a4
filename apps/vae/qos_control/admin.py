from django.contrib import admin

from apps.core.devices.admin import DeliveryAdmin, DeviceAnswers
from apps.core.runtime.adminkit import ReadOnlyInline, ReadOnlyPage
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.qos_control.models import AdaptationFrame, QosSubscription, WatchedLink

LEVELS = ["ue_id", "measured", "reported", "accepted", "raised"]


class LinkInline(ReadOnlyInline):
    model = WatchedLink
    verbose_name_plural = "Levels of automation"
    fields = LEVELS
    ordering = ["reported", "ue_id"]


@admin.register(QosSubscription)
class QosSubscriptionAdmin(DeviceAnswers, ResourcePage):
    empty_hint = "Application servers ask to hear when a vehicle's link degrades. Try it under API reference."
    consequence = "Its adaptations and priorities are undone. The client gets 404 for it from now on."
    list_display = ["__str__", "client", "state", "created_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = [*(f"data__subscTarget__{name}Id" for name in ("ue", "group", "service")), "client__name"]
    search_help_text = "URI, configId, ueId, groupId, serviceId or client"
    fields = ["answers", *ResourcePage.common_fields, "traffic"]
    inlines = [LinkInline]


@admin.register(WatchedLink)
class WatchedLinkAdmin(ReadOnlyPage):
    empty_hint = "A vehicle appears here once it is connected and a QoS subscription names it."
    list_display = [*LEVELS, "subscription"]
    fields = [*list_display, "undone_at", "differs_since"]
    list_filter = ["raised"]
    list_select_related = ["subscription"]
    search_fields = ["ue_id__exact"]
    search_help_text = "A whole ueId"


admin.site.register(AdaptationFrame, DeliveryAdmin)
