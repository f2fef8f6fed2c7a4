from django.contrib import admin

from apps.core.runtime.adminkit import without_password
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.msgin5g.registration.models import ASRegistration


@admin.register(ASRegistration)
class ASRegistrationAdmin(ResourcePage):
    empty_hint = (
        "An application server registers through the API before it sends. Try one under API reference."
    )
    consequence = (
        "It can no longer send or receive messages, and its topic subscriptions end. The stored messages "
        "that it has sent fail, and so do those that wait for it. It still gets the reports on its messages. "
        "What a gateway or peer has already taken still goes out. Its client can register it again."
    )
    list_display = ["as_svc_id", "target", "client", "state", "created_at", "expires_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["as_svc_id", "client__name"]
    search_help_text = "URI, asSvcId or client"
    fields = [*ResourcePage.common_fields, "traffic"]

    @admin.display(description="targetUri")
    def target(self, registration: ASRegistration) -> str:
        return without_password(registration.target_uri)
