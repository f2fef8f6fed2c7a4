from django.contrib import admin

from apps.core.devices.admin import DeliveryAdmin
from apps.core.outbox.admin import NotifiedPage
from apps.core.runtime.adminkit import ReadOnlyPage, without_password
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.message_delivery.models import (
    DownlinkMessageDelivery,
    Subscription,
    UndeliveredUplink,
    UplinkId,
)


@admin.register(Subscription)
class SubscriptionAdmin(NotifiedPage):
    empty_hint = (
        "Application servers subscribe through the API. Add a client, then try it under API reference."
    )
    consequence = (
        "Uplink messages stop, and those that wait are cancelled. Its deliveries end, and each without "
        "a result is reported as FAIL. The client gets 404 for it from now on."
    )
    list_display = ["app_ser_id", "service_id", "geo_id", "client", "notif_uri", "state", "created_at"]
    list_filter = [STATE_FILTER, "client", "service_id", "geo_id"]
    search_fields = ["app_ser_id", "service_id", "geo_id", "client__name", "data__notifUri"]
    search_help_text = "URI, appSerId, serviceId, geoId, notifUri or client"
    fields = [*ResourcePage.common_fields, "traffic"]

    @admin.display(description="notifUri")
    def notif_uri(self, subscription: Subscription) -> str:
        return without_password(subscription.data["notifUri"])


@admin.register(UndeliveredUplink)
class UndeliveredUplinkAdmin(DeliveryAdmin):
    consequence = "The vehicle is not told that its uplink was lost."
    empty_hint = "When a subscriber misses an uplink that has a msgId, the word to its vehicle appears here."


@admin.register(UplinkId)
class UplinkIdAdmin(ReadOnlyPage):
    empty_hint = "The msgId of each uplink is kept here for the uplink's lifetime, to recognise a repeat."
    list_display = fields = ["ue_id", "msg_id", "created_at", "expires_at"]
    list_filter = ["expires_at"]
    ordering = ["-expires_at"]
    search_fields = ["ue_id__exact", "msg_id__exact"]
    search_help_text = "A whole ueId or msgId"


admin.site.register(DownlinkMessageDelivery, DeliveryAdmin)
