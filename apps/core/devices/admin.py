import copy
from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin
from django.db.models import Count, Q, QuerySet
from django.http import HttpRequest
from unfold.decorators import display
from unfold.widgets import UnfoldAdminTextInputWidget

from apps.core.devices.models import Delivery, Device, Follower, Group, Member, Precedence, Receipt
from apps.core.devices.services import groups, inbox, registry
from apps.core.outbox.models import Notification
from apps.core.runtime.adminkit import (
    LinesField,
    Page,
    ReadOnlyInline,
    ReadOnlyPage,
    choice_filter,
    list_link,
    without_password,
)
from apps.core.sbi.admin import STATE_FILTER, ResourcePage


class DeviceForm(forms.ModelForm):
    ue_id = forms.CharField(
        label="UeId", max_length=settings.VAE_MAX_IDENTIFIER, widget=UnfoldAdminTextInputWidget
    )


@admin.register(Device)
class DeviceAdmin(Page):
    """An operator sets only the gateway. The rest is what the device has said."""

    form = DeviceForm
    list_display = ["ue_id", "presence", "client", "services", "position", "seen_at"]
    list_filter = [
        choice_filter("presence", online=registry.online, offline=lambda: ~registry.online()),
        "client",
        "gateway",
    ]
    list_select_related = ["client"]
    search_fields = ["ue_id"]
    reported = [
        *list_display[1:],
        "position_at",
        "speed",
        "heading",
        "subscribed_areas",
        "link",
        "reception_uri",
    ]

    def get_fields(self, request: HttpRequest, obj: Device | None = None) -> list[str]:
        return ["ue_id", "gateway", *(self.reported if obj else [])]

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

    def get_queryset(self, request: HttpRequest) -> QuerySet[Device]:
        return super().get_queryset(request).annotate(online=registry.online())

    @display(label={"online": "success"})
    def presence(self, device: Any) -> str:
        return device.route or ("online" if device.online else "offline")

    @admin.display(description="reception URI")
    def reception_uri(self, device: Device) -> str:
        return without_password(device.route_uri)

    def services(self, device: Device) -> str:
        return ", ".join(device.service_ids)

    def subscribed_areas(self, device: Device) -> str:
        return ", ".join(device.geo_ids)

    def position(self, device: Device) -> str | None:
        return None if device.lat is None else f"{device.lat:.5f}, {device.lon:.5f}"


class GroupForm(forms.ModelForm):
    group_id = forms.CharField(
        label="GroupId", max_length=settings.VAE_MAX_IDENTIFIER, widget=UnfoldAdminTextInputWidget
    )
    ue_ids = LinesField(label="Members", required=False, help_text="One ueId on each line.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.pk:
            self.initial["ue_ids"] = sorted(self.instance.members.values_list("ue_id", flat=True))
            self.fields["group_id"].disabled = True  # Held deliveries name it.

    def clean_ue_ids(self) -> list[str]:
        if any(len(ue_id) > settings.VAE_MAX_IDENTIFIER for ue_id in self.cleaned_data["ue_ids"]):
            raise forms.ValidationError(f"A ueId has at most {settings.VAE_MAX_IDENTIFIER} characters.")
        return self.cleaned_data["ue_ids"]


@admin.register(Group)
class GroupAdmin(Page):
    form = GroupForm
    list_display = ["group_id", "kind", "client", "size", "created_at"]
    list_filter = [
        choice_filter("kind", static=lambda: Q(resource=None), dynamic=lambda: ~Q(resource=None)),
        "client",
    ]
    list_select_related = ["client"]
    search_fields = ["group_id", "members__ue_id__exact"]

    def get_fields(self, request: HttpRequest, obj: Group | None = None) -> list[str]:
        editable = obj is None or self.has_change_permission(request, obj)
        return ["group_id", "client", "ue_ids"] if editable else ["group_id", "client", "size", "resource"]

    # A dynamic group changes through its vehicles, and ends with its configuration.

    def has_change_permission(self, request: HttpRequest, obj: Group | None = None) -> bool:
        return super().has_change_permission(request, obj) and not (obj and obj.resource_id)

    def has_delete_permission(self, request: HttpRequest, obj: Group | None = None) -> bool:
        return super().has_delete_permission(request, obj) and not (obj and obj.resource_id)

    def kind(self, group: Group) -> str:
        return "dynamic" if group.resource_id else "static"

    def get_queryset(self, request: HttpRequest) -> QuerySet[Group]:
        return super().get_queryset(request).annotate(size=Count("members", distinct=True))

    @admin.display(description="members")
    def size(self, group: Any) -> str:
        return list_link(Member, group.size, group=group.pk)

    def save_model(self, request: HttpRequest, obj: Group, form: Any, change: bool) -> None:
        obj.save()
        groups.set_members(obj, form.cleaned_data["ue_ids"])

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        listed, counts, _, protected = super().get_deleted_objects(objs, request)
        # Members cannot be deleted alone, but go with their group.
        return listed, counts, {"dynamic group" for group in objs if group.resource_id}, protected

    def delete_model(self, request: HttpRequest, obj: Group) -> None:
        groups.dissolve(obj)

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Group]) -> None:
        for group in queryset:
            groups.dissolve(group)


@admin.register(Member)
class MemberAdmin(ReadOnlyPage):
    list_display = ["ue_id", "group"]
    list_filter = ["group__client"]
    list_select_related = ["group"]
    search_fields = ["ue_id", "group__group_id"]


class ReceiptInline(ReadOnlyInline):
    model = Receipt
    fields = ["ue_id", "at", "refusal"]
    ordering = ["pk"]


@admin.register(Delivery)
class DeliveryAdmin(ResourcePage):
    consequence = "It is no longer sent. If it has no result yet, its sender gets the report FAIL."
    id_fields = ["uid", "resource"]
    ordering = ["-pk"]
    list_display = ["uid", "client", "address", "service_id", "outcome", "state", "created_at"]
    list_filter = ["result", "held", STATE_FILTER, "client"]
    search_fields = ["address", "geo_id", "service_id__exact"]
    search_help_text = "URI, frame id, ueId, groupId, geoId or serviceId"
    fields = [
        *("address", "geo_id", "service_id", "priority", "outcome", "reason", "settled_at", "report"),
        *("held", "hold_until", *ResourcePage.common_fields),
    ]
    inlines = [ReceiptInline]
    list_select_related = ["client", "resource"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Delivery]:
        """An API's page shows its own kind."""
        deliveries = super().get_queryset(request)
        return deliveries.filter(kind=self.opts.label_lower) if self.opts.proxy else deliveries

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Delivery], search_term: str
    ) -> tuple[QuerySet[Delivery], bool]:
        found, duplicates = super().get_search_results(request, queryset, search_term)
        return found | queryset.filter(pk=inbox.read_frame_id(search_term.strip())[0]), duplicates

    @display(label={"active": "success", "revoked": "danger"})
    def state(self, delivery: Delivery) -> str:
        follows = delivery.state == "active" and not delivery.final
        return delivery.resource.state if follows and delivery.resource else delivery.state

    @display(description="result", label={"SUCCESS": "success", "FAIL": "danger", "waiting": "info"})
    def outcome(self, delivery: Delivery) -> str:
        return delivery.result or "waiting"

    def report(self, delivery: Delivery) -> str:
        return list_link(Notification, "Show", q=delivery.uid)


@admin.register(Receipt)
class ReceiptAdmin(ReadOnlyPage):
    list_display = ["ue_id", "message", "refusal", "at"]
    list_filter = [
        choice_filter("answer", acknowledged=lambda: Q(refusal=""), refused=lambda: ~Q(refusal="")),
        "at",
    ]
    search_fields = ["ue_id"]
    fields = list_display

    @admin.display(description="delivery")
    def message(self, receipt: Receipt) -> str:
        return list_link(Delivery, f"d-{receipt.delivery_id}", id=receipt.delivery_id)


@admin.register(Precedence)
class PrecedenceAdmin(ReadOnlyPage):
    list_display = ["address", "service_id", "priority", "resource_id"]
    list_filter = ["priority"]
    search_fields = ["address", "service_id__exact"]


@admin.register(Follower)
class FollowerAdmin(ReadOnlyPage):
    list_display = ["ue_id", "address", "since"]
    list_filter = ["since"]
    search_fields = ["ue_id", "address"]
