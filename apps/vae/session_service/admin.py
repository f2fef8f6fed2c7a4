from django.contrib import admin
from unfold.decorators import display

from apps.core.devices.admin import DeliveryAdmin, DeviceAnswers
from apps.core.outbox.admin import NotifiedPage
from apps.core.sbi.admin import STATE_FILTER
from apps.vae.session_service.models import ServiceSession, SessionFrame


@admin.register(ServiceSession)
class ServiceSessionAdmin(DeviceAnswers, NotifiedPage):
    empty_hint = "Application servers start sessions with vehicles. Try one under API reference."
    consequence = (
        "The vehicle and the client are told that it has ended. The client gets 404 for it from now on."
    )
    list_display = ["__str__", "phase", "cause", "latest_result", "client", "state", "created_at"]
    list_filter = [STATE_FILTER, "established", "client"]
    search_fields = ["data__ueId", "data__serviceId", "client__name"]
    search_help_text = "URI, sessionId, ueId, serviceId or client"
    fields = [
        "phase",
        "cause",
        "latest_result",
        "away_since",
        "answers",
        *NotifiedPage.common_fields,
        "traffic",
    ]

    @display(label={"established": "success", "failed": "danger", "waiting": "info"})
    def phase(self, session: ServiceSession) -> str:
        if session.cause or session.ended_at:
            return "failed" if session.cause else "ended"
        return "established" if session.established else "waiting"


admin.site.register(SessionFrame, DeliveryAdmin)
