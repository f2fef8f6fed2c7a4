from typing import Any

from django.apps import apps
from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils import timezone
from django.utils.html import format_html
from unfold.decorators import action, display
from unfold.enums import ActionVariant

from apps.core.runtime.adminkit import ReadOnlyPage, as_json, choice_filter, list_link, trace_link
from apps.core.runtime.text.uuids import UUID as UUID
from apps.core.runtime.text.uuids import last_uuid as last_uuid
from apps.core.sbi import services
from apps.core.sbi.models import BaseResource, EndReason, Resource, live

STATE_FILTER = choice_filter(
    "state",
    active=live,
    expired=lambda: Q(end_reason=EndReason.EXPIRED) | Q(ended_at=None, expires_at__lte=timezone.now()),
    deleted=lambda: Q(end_reason=EndReason.DELETED),
    revoked=lambda: Q(end_reason=EndReason.REVOKED),
)


class ResourcePage(ReadOnlyPage):
    """An API's resources: read-only, with Revoke, and found by their URI."""

    consequence = "The client gets 404 for it from now on, and its waiting notifications are cancelled."
    id_fields = ["pk"]
    ordering = ["-created_at"]
    list_select_related = ["client"]
    actions = ["revoke"]
    actions_detail = ["revoke_one"]
    common_fields = [
        "uri",
        "client",
        "state",
        "created_at",
        "expires_at",
        "ended_at",
        "representation",
        "trace",
    ]

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        if found := last_uuid(search_term):
            named = queryset.filter(Q(*((name, found) for name in self.id_fields), _connector=Q.OR))
            if named.exists():  # Otherwise it may be a ueId that looks like one.
                return named, False
        return super().get_search_results(request, queryset, search_term)

    def audit_name(self, row: Any) -> str:
        """Names the resource and its client, since the entry outlives the resource."""
        return f"{row} of {row.client}"

    @admin.display(description="URI")
    def uri(self, resource: BaseResource) -> str:
        return resource.specific().uri

    @display(label={"active": "success", "revoked": "danger"})
    def state(self, resource: BaseResource) -> str:
        return resource.state

    @admin.display(description="As the client sees it")
    def representation(self, resource: BaseResource) -> str:
        return as_json(resource.specific().representation())

    def trace(self, resource: BaseResource) -> str:
        return trace_link(resource.specific().public_id)

    def traffic(self, resource: BaseResource) -> str:
        """By name, since the layers above hold these models."""
        pages = {"Deliveries": "devices.Delivery", "notifications": "outbox.Notification"}
        links = (list_link(apps.get_model(model), text, q=resource.pk) for text, model in pages.items())
        return format_html("{}, {}", *links)

    @admin.action(description="Revoke", permissions=["operate"])
    def revoke(self, request: HttpRequest, resources: QuerySet[Any]) -> HttpResponse | None:
        active = resources.filter(live())
        if not active.exists():
            self.message_user(request, "Nothing to revoke: it has already ended.", "warning")
            return None
        return self.confirmed(
            request, active, "revoke", self.consequence, lambda r: services.end(r, EndReason.REVOKED)
        )

    def has_revoke_one_permission(self, request: HttpRequest, object_id: str) -> bool:
        resource = self.get_object(request, object_id)
        return self.has_operate_permission(request) and resource is not None and resource.state == "active"

    @action(description="Revoke", url_path="revoke", permissions=["revoke_one"], variant=ActionVariant.DANGER)
    def revoke_one(self, request: HttpRequest, object_id: str) -> HttpResponse | None:
        return self.for_one(request, object_id, self.revoke)


@admin.register(Resource)
class ResourceAdmin(ResourcePage):
    empty_hint = "Whatever a client creates through any API appears here."
    list_display = ["id", "kind", "client", "state", "created_at", "expires_at"]
    list_filter = [STATE_FILTER, "kind", "client"]
    search_fields = ["client__name"]
    fields = ["kind", *ResourcePage.common_fields]
