"""What an operator can do with an identity, on any page whose rows have a ueId."""

from collections.abc import Iterable
from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from unfold.decorators import action
from unfold.enums import ActionVariant
from unfold.widgets import UnfoldAdminSelectWidget

from apps.core.clients.models import Client, Role
from apps.core.devices.models import Owner
from apps.core.devices.services import erasure, owners
from apps.core.runtime.adminkit import Page, ReasonForm


class AssignForm(ReasonForm):
    client = forms.ModelChoiceField(
        Client.objects.filter(role=Role.DEVICE, enabled=True).order_by("name"),
        required=False,
        empty_label="The next client that uses it",
        widget=UnfoldAdminSelectWidget,
    )
    field_order = ["client"]
    rows: Iterable[Any] = ()  # Those that are to be assigned.

    def clean_client(self) -> Client | None:
        if client := self.cleaned_data["client"]:
            try:
                owners.require_assignable([row.ue_id for row in self.rows], client)
            except owners.AssignmentError as error:
                raise forms.ValidationError(f"{error} Nothing was assigned.") from None
        return client


def _erase(row: Any) -> None:
    erasure.erase(row.ue_id)
    row.ue_id = erasure.ERASED  # As the audit log will name it.


class IdentityActions(Page):
    actions = ["assign", "erase"]
    actions_detail = ["assign_one", "erase_one"]

    @admin.action(description="Assign to a client", permissions=["operate"])
    def assign(self, request: HttpRequest, rows: QuerySet[Any]) -> HttpResponse | None:
        consequence = (
            "The client gets the identity, and the messages that are held for it. A connection of another "
            "client is closed. No other client can take it, even if its identities name it. A vehicle that "
            "comes over MQTT is still let in on the broker's word. With no client chosen, the identity is "
            "free, and its connection stays open."
        )
        return self.confirmed(
            request,
            rows,
            "assign",
            consequence,
            lambda row, client: owners.assign(row.ue_id, client),
            type("AssignForm", (AssignForm,), {"rows": rows}),
        )

    @admin.action(description="Erase", permissions=["operate"])
    def erase(self, request: HttpRequest, rows: QuerySet[Any]) -> HttpResponse | None:
        consequence = (
            "The device is disconnected. Its position, numbers, memberships and messages are removed, "
            "and senders of what was held for it get FAIL. Groups that it leads and requirements for it are "
            "revoked. This cannot be undone."
        )
        return self.confirmed(request, rows, "erase", consequence, _erase)

    @action(description="Assign", url_path="assign", permissions=["operate"])
    def assign_one(self, request: HttpRequest, object_id: str) -> HttpResponse | None:
        return self.for_one(request, object_id, self.assign)

    @action(description="Erase", url_path="erase", permissions=["operate"], variant=ActionVariant.DANGER)
    def erase_one(self, request: HttpRequest, object_id: str) -> HttpResponse | None:
        return self.for_one(request, object_id, self.erase)

    def audit_values(self, row: Any) -> dict[str, Any]:
        return {"owner": Owner.objects.filter(ue_id=row.ue_id).values_list("client__name", flat=True).first()}
