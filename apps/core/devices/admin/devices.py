import copy
import re
from collections import defaultdict
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html, format_html_join
from unfold.decorators import display

from apps.core.clients.models import Client
from apps.core.devices import notation, numbers
from apps.core.devices.admin.device_forms import DeviceForm, DeviceUpload
from apps.core.devices.admin.identities import IdentityActions
from apps.core.devices.lists import names
from apps.core.devices.models import (
    CONTACT,
    Device,
    Group,
    Member,
    Owner,
)
from apps.core.devices.services import presence, registry
from apps.core.runtime.adminkit import (
    ReadOnlyPage,
    choice_filter,
    page_url,
    trace_link,
    without_password,
)
from apps.core.runtime.adminkit.display import age

MIN_DIGITS = 5  # Fewer are more likely a part of a ueId.


def _with_number(term: str) -> Q | None:
    """Selects the devices whose phone number this may be, in any notation, or a part of it."""
    try:
        digits = re.sub(r"\D", "", notation.plain(term)).lstrip("0")
    except notation.NumberError:
        return None
    readings: set[str] = set()
    for form in numbers.FORMS:
        with suppress(notation.NumberError):
            readings |= numbers.spellings(numbers.read_msisdn(term, settings.VAE_PHONE_REGION, form))
    return Q(msisdn__in=readings) | Q(msisdn__contains=digits) if len(digits) >= MIN_DIGITS else None


def _static_groups(devices: list[Device]) -> dict[str, list[str]]:
    """By ueId. A dynamic group's members join it themselves, so no file can name it."""
    members = Member.objects.filter(ue_id__in=[device.ue_id for device in devices], group__resource=None)
    found = defaultdict(list)
    for ue_id, group_id in sorted(members.values_list("ue_id", "group__group_id")):
        found[ue_id].append(group_id)
    return found


@admin.register(Device)
class DeviceAdmin(IdentityActions):
    """An operator sets only how to reach it. The rest is what the device has said."""

    form = DeviceForm
    upload_form = DeviceUpload
    export_also = ["gateway", *CONTACT, "groups"]
    empty_hint = "Devices appear when they first connect. Try vae vehicle, or upload a list of them."
    list_display = ["ue_id", "presence", "client", "services", "position", "position_age", "seen_at"]
    list_filter = [
        choice_filter(
            "presence",
            online=presence.connected,
            routed=lambda: ~Q(route=""),
            offline=lambda: ~presence.online(),
        ),
        "client",
        "gateway",
    ]
    list_select_related = ["client", "gateway"]
    search_fields = ["ue_id", "external_id"]
    search_help_text = "ueId, phone number or externalId"
    reported = [
        *list_display[1:],
        "owner",
        "member_of",
        "position_at",
        "speed",
        "heading",
        "accuracy",
        "subscribed_areas",
        "link",
        "over_mqtt",
        "accepted_frames",
        "ue_type",
        "reception_uri",
        "messages",
    ]

    def get_fields(self, request: HttpRequest, obj: Device | None = None) -> list[str]:
        msisdn, *others = CONTACT
        region = ["region"] if obj is None or self.has_change_permission(request, obj) else []
        return ["ue_id", "gateway", msisdn, *region, *others, *(self.reported if obj else [])]

    def get_readonly_fields(self, request: HttpRequest, obj: Device | None = None) -> list[str]:
        return self.reported if obj else []

    def get_form(self, request: HttpRequest, obj: Device | None = None, **kwargs: Any) -> Any:
        form = super().get_form(request, obj, **kwargs)
        form.base_fields = copy.deepcopy(form.base_fields)
        form.base_fields["ue_id"].disabled = obj is not None
        return form

    def has_delete_permission(self, request: HttpRequest, obj: Device | None = None) -> bool:
        return False

    def save_model(self, request: HttpRequest, obj: Device, form: Any, change: bool) -> None:
        registry.bind({obj.ue_id: obj.gateway})
        obj.pk = Device.objects.get(ue_id=obj.ue_id).pk
        obj.save(update_fields=CONTACT)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Device]:
        return (
            super()
            .get_queryset(request)
            .annotate(online=presence.online(), fresh=presence.has_fresh_position())
        )

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Device], search_term: str
    ) -> tuple[QuerySet[Device], bool]:
        found, has_duplicates = super().get_search_results(request, queryset, search_term)
        number = _with_number(search_term)
        return found | queryset.filter(number) if number else found, has_duplicates

    def export_values(self, rows: list[Device]) -> dict[str, list[Any]]:
        """Spelled so that an upload reads them back, whatever its region."""
        groups = _static_groups(rows)
        return {
            "ue_id": [names.spell(device.ue_id) for device in rows],
            "msisdn": [device.msisdn and f"+{device.msisdn}" for device in rows],
            "external_id": [names.spell(device.external_id) for device in rows],
            "groups": [names.spell_list(groups[device.ue_id]) for device in rows],
        }

    def groups(self, device: Device) -> str:
        return ", ".join(_static_groups([device])[device.ue_id])

    @admin.display(description="groups")
    def member_of(self, device: Device) -> str:
        own = Group.objects.filter(members__ue_id=device.ue_id).order_by("group_id")
        links = ((page_url(Group, each.pk), each, " (dynamic)" if each.resource_id else "") for each in own)
        return format_html_join(", ", '<a class="text-link" href="{}">{}</a>{}', links) or "none"

    @display(label={"online": "success"})
    def presence(self, device: Any) -> str:
        return device.route or ("online" if device.online else "offline")

    @admin.display(description="reception URI")
    def reception_uri(self, device: Device) -> str:
        return without_password(device.route_uri)

    @admin.display(description="belongs to")
    def owner(self, device: Device) -> Client | None:
        return Client.objects.filter(pk__in=Owner.objects.filter(ue_id=device.ue_id).values("client")).first()

    def services(self, device: Device) -> str:
        return ", ".join(device.service_ids)

    @admin.display(description="accepts")
    def accepted_frames(self, device: Device) -> str:
        return ", ".join(device.accepts)

    def subscribed_areas(self, device: Device) -> str:
        return ", ".join(device.geo_ids)

    def messages(self, device: Device) -> str:
        return trace_link(device.ue_id)

    def position_age(self, device: Any) -> str | None:
        if device.position_at is None:
            return None
        return age(device.position_at) + ("" if device.fresh else " (stale)")

    def position(self, device: Device) -> str | None:
        if device.lat is None:
            return None
        place = f"{device.lat:.5f}, {device.lon:.5f}"
        return format_html(
            '<a class="text-link" href="{}?device={}">{}</a>', reverse("map"), device.pk, place
        )


@admin.register(Owner)
class OwnerAdmin(ReadOnlyPage, IdentityActions):
    empty_hint = "An identity appears here when a device client first uses it."
    list_display = fields = ["ue_id", "client", "assigned", "earlier_client"]
    list_filter = ["client"]
    list_select_related = ["client", "earlier_client"]
    search_fields = ["ue_id"]
