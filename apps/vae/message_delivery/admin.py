from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.html import format_html

from apps.core.devices.admin import DeliveryAdmin
from apps.core.devices.models import Delivery
from apps.core.devices.services.known_areas import is_known
from apps.core.outbox.admin import NotifiedPage
from apps.core.outbox.message_pages import ArchivePage
from apps.core.outbox.models import Notification
from apps.core.runtime.adminkit import ReadOnlyPage, trace_link, without_password
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.message_delivery import delivered, hazards
from apps.vae.message_delivery.map.sending import NOWHERE
from apps.vae.message_delivery.models import (
    DeliveredUplink,
    DownlinkMessageDelivery,
    LostUplink,
    PendingWithdrawal,
    RelayedMessage,
    SentDenm,
    Subscription,
    UndeliveredUplink,
    UplinkId,
    Withdrawal,
)


def _marked(text: str, geo_id: str) -> str:
    if geo_id.startswith(hazards.SHAPE) or is_known(geo_id, max_age=2):
        return text
    hint = f"No area has the geoId {geo_id}, and no vehicle has subscribed to it."
    return format_html('{} <strong class="vae-mark vae-warning" title="{}">unknown area</strong>', text, hint)


@admin.register(Subscription)
class SubscriptionAdmin(NotifiedPage):
    empty_hint = (
        "Application servers subscribe through the API. Add a client, then try it under API reference."
    )
    consequence = (
        "Uplink messages stop, and those that wait are cancelled. Its deliveries end, and each without "
        "a result is reported as FAIL. The client gets 404 for it from now on."
    )
    list_display = ["app_ser_id", "service_id", "area", "client", "notif_uri", "state", "created_at"]
    list_filter = [STATE_FILTER, "client", "service_id", "geo_id"]
    search_fields = ["app_ser_id", "service_id", "geo_id", "client__name", "data__notifUri"]
    search_help_text = "URI, appSerId, serviceId, geoId, notifUri or client"
    fields = [*ResourcePage.common_fields, "traffic"]

    @admin.display(description="geoId", ordering="geo_id")
    def area(self, subscription: Subscription) -> str:
        if subscription.geo_id == NOWHERE:
            return "none: it only sends"
        return _marked(subscription.geo_id, subscription.geo_id)

    @admin.action(description="Send test notification", permissions=["operate"])
    def send_test_notification(self, request: HttpRequest, resources: QuerySet[Any]) -> HttpResponse | None:
        """The map's own have no receiver."""
        return super().send_test_notification(request, resources.exclude(geo_id=NOWHERE))

    @admin.display(description="notifUri")
    def notif_uri(self, subscription: Subscription) -> str:
        return without_password(subscription.data["notifUri"])


@admin.register(DeliveredUplink)
class DeliveredUplinkAdmin(ArchivePage):
    empty_hint = "An uplink moves here from Notifications a minute or two after its subscriber has taken it."

    def as_notification(self, row: DeliveredUplink) -> Notification:
        return delivered.as_notification(row)

    def send_again(self, rows: QuerySet[DeliveredUplink]) -> int:
        return delivered.replay(rows)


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


@admin.register(Withdrawal)
class WithdrawalAdmin(DeliveryAdmin):
    consequence = "The vehicle is not told that the downlink has ended."
    empty_hint = (
        "When a downlink with a duration ends early, the word to each vehicle that got it appears here."
    )
    list_display = ["uid", "client", "to", "downlink", "outcome", "state", "created_at"]
    list_filter = ["result", "held", STATE_FILTER, "client"]
    fields = ["to", "downlink", *(name for name in DeliveryAdmin.fields[4:] if name != "report")]

    @admin.display(description="withdraws")
    def downlink(self, withdrawal: Withdrawal) -> str:
        return trace_link(withdrawal.content["ref"], withdrawal.content["ref"])


@admin.register(PendingWithdrawal)
class PendingWithdrawalAdmin(ReadOnlyPage):
    empty_hint = "A downlink with a duration that ends early stays here until it would have expired."
    list_display = ["name", "created_at", "due_at"]
    fields = ["ended", "created_at", "due_at"]
    list_filter = ["created_at"]
    search_fields = ["delivery__address__exact"]
    search_help_text = "A delivery's whole address"

    def name(self, pending: PendingWithdrawal) -> str:
        return str(pending)

    @admin.display(description="what has ended")
    def ended(self, pending: PendingWithdrawal) -> str:
        return trace_link(pending, str(pending))


@admin.register(DownlinkMessageDelivery)
class DownlinkAdmin(DeliveryAdmin):
    consequence = f"{DeliveryAdmin.consequence} If it has a duration, the vehicles that got it are told."
    fields = [*DeliveryAdmin.fields[:6], "progress", *DeliveryAdmin.fields[6:]]

    @admin.display(description="address")
    def to(self, delivery: Delivery) -> str:
        return _marked(super().to(delivery), delivery.geo_id)

    def progress(self, delivery: DownlinkMessageDelivery) -> str:
        return ", ".join(f"{count:,} {what}" for what, count in hazards.progress(delivery).items())


@admin.register(RelayedMessage)
class RelayedMessageAdmin(DeliveryAdmin):
    consequence = "It is no longer sent. If it is a DENM, the vehicles that got it are told."
    empty_hint = "Uplinks of the services in VAE_RELAY appear here on their way to the vehicles around."
    fields = ["sender", *DeliveryAdmin.fields]


@admin.register(SentDenm)
class SentDenmAdmin(ReadOnlyPage):
    empty_hint = (
        "Each DENM that is read or relayed is kept here while it is valid, for its updates and its end."
    )
    list_display = fields = ["action", "delivery_id", "sender", "terminates", "expires_at"]
    list_filter = ["terminates"]
    search_fields = ["action__startswith", "sender__exact"]


@admin.register(LostUplink)
class LostUplinkAdmin(ReadOnlyPage):
    empty_hint = "An uplink with a msgId appears here if a subscriber did not get it."
    list_display = fields = ["ue_id", "msg_id", "at"]
    list_filter = ["at"]
    search_fields = ["msg_id__exact"]
    search_help_text = "A whole msgId"
