from typing import Any

from django.apps import apps
from django.contrib import admin
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.http import HttpRequest
from django.utils.html import format_html
from unfold.decorators import display

from apps.core.devices import addresses, wording
from apps.core.devices.models import (
    Delivery,
    Miss,
    Precedence,
    Receipt,
    Result,
    Unanswered,
)
from apps.core.devices.services import inbox
from apps.core.outbox.models import Notification
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import (
    ReadOnlyInline,
    ReadOnlyPage,
    choice_filter,
    list_link,
    page_url,
    trace_link,
)
from apps.core.runtime.adminkit.lists import RecentValuesFilter
from apps.core.sbi.admin import STATE_FILTER, ResourcePage

_TONES = {"SUCCESS": "success", "FAIL": "danger", "waiting": "info", "some have it": "info"}


class ReceiptInline(ReadOnlyInline):
    model = Receipt
    fields = ["ue_id", "at", "refusal"]
    ordering = ["pk"]


class GeoIdFilter(RecentValuesFilter):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        offered: Any = [each for each in self.lookup_choices if not wording.MADE_UP.fullmatch(each)]
        self.lookup_choices = offered


@admin.register(Delivery)
class DeliveryAdmin(ResourcePage):
    consequence = "It is no longer sent. If it has no result yet, its sender gets the report FAIL."
    has_own_outcome = False  # Its message can still fail after the frame is acknowledged.
    id_fields = ["uid", "resource"]
    ordering = ["-pk"]
    list_display = ["uid", "client", "to", "service_id", "says", "outcome", "state", "created_at"]
    empty_hint = "A message for devices appears here as soon as it is accepted."
    list_filter = ["result", "held", STATE_FILTER, "client", "service_id", ("geo_id", GeoIdFilter)]
    search_fields = ["address__exact"]
    search_help_text = "A whole URI, frame id, ueId, groupId, geoId or topic"
    fields = [
        *(
            "to",
            "area",
            "service_id",
            "says",
            "priority",
            "outcome",
            "reason",
            "last_cause",
            "settled_at",
            "report",
        ),
        *("held", "hold_until", *ResourcePage.common_fields),
    ]
    inlines = [ReceiptInline]
    list_select_related = ["client", "resource"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Delivery]:
        """An API's page shows its own kind."""
        acknowledgements = Receipt.objects.filter(delivery=OuterRef("pk"), refusal="")
        deliveries = super().get_queryset(request).annotate(is_acknowledged=Exists(acknowledgements))
        return deliveries.filter(kind=self.opts.label_lower) if self.opts.proxy else deliveries

    def found_by(self, term: str) -> Q:
        kinds = [*addresses.KINDS, *declarations.values("address_kinds")]
        return Q(address__in=[term, *(addresses.join(kind, term) for kind in kinds)]) | Q(
            pk=inbox.read_frame_id(term)[0]
        )

    @admin.display(description="address")
    def to(self, delivery: Delivery) -> str:
        return wording.recipients(delivery)

    def export_values(self, rows: list[Any]) -> dict[str, list[Any]]:
        return {"to": [delivery.address for delivery in rows]}

    @admin.display(description="geoId")
    def area(self, delivery: Delivery) -> str:
        return (
            wording.area_of(delivery)
            if wording.MADE_UP.fullmatch(delivery.geo_id)
            else delivery.geo_id or "-"
        )

    def says(self, delivery: Delivery) -> str:
        return wording.says(delivery)

    @display(label={"active": "success", "revoked": "danger"})
    def state(self, delivery: Delivery) -> str:
        follows = delivery.state == "active" and not delivery.final
        return delivery.resource.state if follows and delivery.resource else delivery.state

    @display(description="result", label=_TONES)
    def outcome(self, delivery: Delivery) -> str:
        if not delivery.result:  # A relayed DENM, for one, has none until its hold ends.
            return "some have it" if getattr(delivery, "is_acknowledged", False) else "waiting"
        model = apps.get_model(delivery.kind)
        page = self.admin_site.is_registered(model) and self.admin_site.get_model_admin(model)
        if delivery.result == Result.SUCCESS and getattr(page, "has_own_outcome", False):
            link = '<a class="text-link" href="{}" title="Show the outcome">frame acknowledged</a>'
            return format_html(link, page_url(model, delivery.pk))
        return delivery.result

    @admin.display(description="cause at the end of the hold")
    def last_cause(self, delivery: Delivery) -> str:
        return wording.why(delivery, delivery.cause) if delivery.cause else "-"

    def report(self, delivery: Delivery) -> str:
        return list_link(Notification, "Show", q=delivery.uid)


class FramePage(ReadOnlyPage):
    search_fields = ["ue_id__exact"]
    search_help_text = "A whole ueId"

    @admin.display(description="delivery")
    def message(self, row: Miss | Receipt | Unanswered) -> str:
        return trace_link(f"d-{row.delivery_id}", f"d-{row.delivery_id}")


@admin.register(Unanswered)
class UnansweredAdmin(FramePage):
    empty_hint = "A frame appears here if its device does not answer it within seconds."
    list_display = fields = ["ue_id", "message", "sent_at"]
    list_filter = ["sent_at"]


@admin.register(Miss)
class MissAdmin(FramePage):
    empty_hint = "A member of a group appears here if it has not answered a delivery when the hold ends."
    list_display = fields = ["ue_id", "message", "why", "at"]
    list_filter = ["at"]

    @admin.display(description="cause")
    def why(self, miss: Miss) -> str:
        return miss.cause.replace("_", " ")


@admin.register(Receipt)
class ReceiptAdmin(FramePage):
    list_display = fields = ["ue_id", "message", "refusal", "at"]
    list_filter = [
        choice_filter("answer", acknowledged=lambda: Q(refusal=""), refused=lambda: ~Q(refusal="")),
        "at",
    ]
    empty_hint = "Each device's answer to a delivery appears here."


@admin.register(Precedence)
class PrecedenceAdmin(ReadOnlyPage):
    empty_hint = "A granted application requirement sets the priorities here."
    list_display = ["address", "service_id", "priority", "resource_id"]
    list_filter = ["priority"]
    search_fields = ["address", "service_id__exact"]
