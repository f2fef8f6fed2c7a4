from django.contrib import admin
from unfold.decorators import display

from apps.core.devices.admin import DeliveryAdmin
from apps.core.runtime.adminkit import ReadOnlyInline, ReadOnlyPage, as_json, list_link
from apps.msgin5g.gateways.models import BroadcastDelivery, Parcel, SmsFragment, SmsPart
from apps.msgin5g.gateways.sms.models import SmsReceipt


class SmsPartInline(ReadOnlyInline):
    model = SmsPart
    fields = ["number", "smsc_id", "delivered"]
    ordering = ["number"]


@admin.register(Parcel)
class ParcelAdmin(ReadOnlyPage):
    empty_hint = "To reach devices by SMS, MQTT or broadcast, run vae addgateway."
    list_display = ["msg_id", "gateway", "what", "ue_id", "progress", "problem", "created_at"]
    list_filter = ["gateway", "stage", "upward"]
    search_fields = ["msg_id__exact", "ue_id__exact"]
    search_help_text = "A whole msgId or ueId"
    fields = [*list_display, "expires_at", "content"]
    inlines = [SmsPartInline]

    def what(self, parcel: Parcel) -> str:
        way = f"{'from' if parcel.upward else 'to'} device"
        return f"report {way} ({parcel.reported})" if parcel.is_report else f"message {way}"

    @display(
        description="stage", label={"done": "success", "failed": "danger", "waiting": "info", "sent": "info"}
    )
    def progress(self, parcel: Parcel) -> str:
        return parcel.outcome

    def content(self, parcel: Parcel) -> str:
        return as_json(parcel.document)


@admin.register(SmsPart)
class SmsPartAdmin(ReadOnlyPage):
    empty_hint = "Each SMS that the SMS centre has taken appears here."
    list_display = fields = ["smsc_id", "gateway_message", "msisdn", "part", "delivered"]
    list_filter = ["delivered"]
    list_select_related = ["parcel"]
    search_fields = ["smsc_id__exact"]

    def gateway_message(self, part: SmsPart) -> str:
        return list_link(Parcel, part.parcel.msg_id, id=part.parcel_id)

    def part(self, part: SmsPart) -> int:
        return part.number


@admin.register(SmsReceipt)
class SmsReceiptAdmin(ReadOnlyPage):
    empty_hint = "The SMS centre's receipts appear here, for messages whose sender asked for a report."
    list_display = fields = ["smsc_id", "outcome", "may_be_about", "carrier", "at"]
    list_filter = ["held", "at"]
    search_fields = ["smsc_id__exact"]

    def outcome(self, receipt: SmsReceipt) -> str:
        return receipt.failure or "Delivered"

    @display(description="about")
    def may_be_about(self, receipt: SmsReceipt) -> str:
        parts = (
            {pk for each in receipt.candidates.values() for pk in each} if receipt.held else {receipt.part_id}
        )
        label = f"In doubt: {len(parts)} possible SMS" if receipt.held else "This SMS"
        return list_link(SmsPart, label, id__in=",".join(map(str, parts)))


@admin.register(SmsFragment)
class SmsFragmentAdmin(ReadOnlyPage):
    empty_hint = "The parts of a long incoming SMS wait here for each other."
    list_display = fields = ["msisdn", "number", "total", "at"]
    list_filter = ["at"]
    search_fields = ["msisdn"]


admin.site.register(BroadcastDelivery, DeliveryAdmin)
