from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin
from django.db.models import OuterRef, Q, QuerySet
from django.http import HttpRequest
from unfold.widgets import UnfoldAdminTextInputWidget

from apps.core.clients.models import Client, Role
from apps.core.devices.models import (
    Follower,
    Group,
    Member,
)
from apps.core.devices.services import groups
from apps.core.runtime.adminkit import (
    LinesField,
    Page,
    ReadOnlyPage,
    choice_filter,
    count_of,
    list_link,
)


class GroupForm(forms.ModelForm):
    group_id = forms.CharField(
        label="GroupId", max_length=settings.VAE_MAX_IDENTIFIER, widget=UnfoldAdminTextInputWidget
    )
    ue_ids = LinesField(label="Members", required=False, help_text="One ueId on each line.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if isinstance(field := self.fields.get("client"), forms.ModelChoiceField):
            # Its present client stays on offer, or saving would open the group to all.
            offered = ~Q(role=Role.DEVICE) | Q(pk=self.instance.client_id)
            field.queryset = Client.objects.filter(offered).order_by("name")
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


@admin.register(Follower)
class FollowerAdmin(ReadOnlyPage):
    empty_hint = "A device appears here when it subscribes to a topic."
    list_display = ["ue_id", "address", "since"]
    list_filter = ["since"]
    search_fields = ["ue_id", "address"]
