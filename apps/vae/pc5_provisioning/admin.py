from django.contrib import admin

from apps.core.devices.admin import DeliveryAdmin, DeviceAnswers
from apps.core.outbox.admin import NotifiedPage
from apps.core.sbi.admin import STATE_FILTER
from apps.vae.pc5_provisioning.models import Pc5Frame, Pc5Provisioning


@admin.register(Pc5Provisioning)
class Pc5ProvisioningAdmin(DeviceAnswers, NotifiedPage):
    empty_hint = "Application servers provision vehicles for PC5. Try it under API reference."
    consequence = (
        "It is withdrawn from its vehicles, and requests that still wait get FAIL. "
        "The client gets 404 for it from now on."
    )
    list_display = ["__str__", "latest_result", "client", "state", "created_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["data__ueId", "data__groupId", "data__serviceId", "client__name"]
    search_help_text = "URI, configId, ueId, groupId, serviceId or client"
    fields = ["latest_result", "answers", *NotifiedPage.common_fields, "traffic"]


admin.site.register(Pc5Frame, DeliveryAdmin)
