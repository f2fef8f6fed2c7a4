import copy
from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin
from django.db.models import OuterRef, Q, QuerySet
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html
from unfold.decorators import display
from unfold.widgets import UnfoldAdminTextInputWidget

from apps.core.clients.models import Client
from apps.core.devices import spreadsheet
from apps.core.devices.actions import IdentityActions
from apps.core.devices.models import (
    CONTACT,
    Delivery,
    Device,
    Follower,
    Group,
    Member,
    Owner,
    Precedence,
    Receipt,
    Unanswered,
)
from apps.core.devices.services import groups, inbox, registry
from apps.core.devices.services.provisioning import load_devices
from apps.core.outbox.models import Notification
from apps.core.runtime.adminkit import (
    LinesField,
    Page,
    ReadOnlyInline,
    ReadOnlyPage,
    UploadForm,
    choice_filter,
    count_of,
    list_link,
    trace_link,
    without_password,
)
from apps.core.sbi.admin import STATE_FILTER, ResourcePage


class DeviceForm(forms.ModelForm):
    ue_id = forms.CharField(
        label="UeId", max_length=settings.VAE_MAX_IDENTIFIER, widget=UnfoldAdminTextInputWidget
    )
    msisdn = forms.CharField(
        label="MSISDN",
        required=False,
        widget=UnfoldAdminTextInputWidget,
        help_text="For SMS and device triggers.",
    )

    def clean_msisdn(self) -> str:
        return spreadsheet.digits_of(self.cleaned_data["msisdn"])


class DeviceUpload(UploadForm):
    """A CSV file with the column ueId, and optionally gateway, groups, msisdn, externalId and triggerPort."""

    encoding = forms.CharField(
        required=False,
        widget=UnfoldAdminTextInputWidget,
        help_text="Only for a file that is not UTF-8 or UTF-16, such as cp1252.",
    )

    def load(self) -> str:
        raw = self.cleaned_data["file"].read(spreadsheet.MAX_FILE_SIZE + 1)
        try:
            rows, ignored = spreadsheet.read_devices(raw, self.cleaned_data["encoding"] or None)
            return load_devices(rows) + (f" Columns ignored: {', '.join(ignored)}" if ignored else "")
        except spreadsheet.DeviceFileError as error:
            raise forms.ValidationError(str(error).replace("--encoding ", "")) from None


@admin.register(Device)
class DeviceAdmin(IdentityActions):
    """An operator sets only how to reach it. The rest is what the device has said."""

    form = DeviceForm
    upload_form = DeviceUpload
    export_also = ["gateway", *CONTACT]
    empty_hint = "Devices appear when they first connect. Try vae vehicle, or upload a CSV file."
    list_display = ["ue_id", "presence", "client", "services", "position", "seen_at"]
    list_filter = [
        choice_filter(
            "presence",
            online=registry.connected,
            routed=lambda: ~Q(route=""),
            offline=lambda: ~registry.online(),
        ),
        "client",
        "gateway",
    ]
    list_select_related = ["client", "gateway"]
    search_fields = ["ue_id"]
    reported = [
        *list_display[1:],
        "owner",
        "position_at",
        "speed",
        "heading",
        "subscribed_areas",
        "link",
        "over_mqtt",
        "accepted_frames",
        "reception_uri",
        "messages",
    ]

    def get_fields(self, request: HttpRequest, obj: Device | None = None) -> list[str]:
        return ["ue_id", "gateway", *CONTACT, *(self.reported if obj else [])]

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
        return super().get_queryset(request).annotate(online=registry.online())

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
    list_display = fields = ["ue_id", "client", "earlier_client"]
    list_filter = ["client"]
    list_select_related = ["client", "earlier_client"]
    search_fields = ["ue_id"]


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
    empty_hint = "Add a static group here. Application servers create dynamic ones through the API."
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
        return (
            super().get_queryset(request).annotate(size=count_of(Member.objects.filter(group=OuterRef("pk"))))
        )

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
    empty_hint = "Members are set on their group's page, or join a dynamic group."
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
    empty_hint = "A message for devices appears here as soon as it is accepted."
    list_filter = ["result", "held", STATE_FILTER, "client", "service_id", "geo_id"]
    search_fields = ["address__exact"]
    search_help_text = "A whole URI, frame id, ueId, groupId, geoId or topic"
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

    def found_by(self, term: str) -> Q:
        addresses = [term, *(f"{kind}:{term}" for kind in ("ue", "group", "geo", "topic", "as", "bc"))]
        return Q(address__in=addresses) | Q(pk=inbox.read_frame_id(term)[0])

    @display(label={"active": "success", "revoked": "danger"})
    def state(self, delivery: Delivery) -> str:
        follows = delivery.state == "active" and not delivery.final
        return delivery.resource.state if follows and delivery.resource else delivery.state

    @display(description="result", label={"SUCCESS": "success", "FAIL": "danger", "waiting": "info"})
    def outcome(self, delivery: Delivery) -> str:
        return delivery.result or "waiting"

    def report(self, delivery: Delivery) -> str:
        return list_link(Notification, "Show", q=delivery.uid)


class FramePage(ReadOnlyPage):
    search_fields = ["ue_id__exact"]
    search_help_text = "A whole ueId"

    @admin.display(description="delivery")
    def message(self, row: Receipt | Unanswered) -> str:
        return trace_link(f"d-{row.delivery_id}", f"d-{row.delivery_id}")


@admin.register(Unanswered)
class UnansweredAdmin(FramePage):
    empty_hint = "A frame appears here if its device does not answer it within seconds."
    list_display = fields = ["ue_id", "message", "sent_at"]
    list_filter = ["sent_at"]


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


@admin.register(Follower)
class FollowerAdmin(ReadOnlyPage):
    empty_hint = "A device appears here when it subscribes to a topic."
    list_display = ["ue_id", "address", "since"]
    list_filter = ["since"]
    search_fields = ["ue_id", "address"]
