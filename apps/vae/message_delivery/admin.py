from django.contrib import admin

from apps.core.devices.admin import DeliveryAdmin
from apps.core.outbox.admin import NotifiedPage
from apps.core.runtime.adminkit import without_password
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription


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


admin.site.register(DownlinkMessageDelivery, DeliveryAdmin)
