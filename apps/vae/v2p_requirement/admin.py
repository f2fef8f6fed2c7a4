from django.contrib import admin

from apps.core.devices.admin import DeliveryAdmin, DeviceAnswers
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.v2p_requirement.models import ScheduleFrame, V2pProvisioning


@admin.register(V2pProvisioning)
class V2pProvisioningAdmin(DeviceAnswers, ResourcePage):
    empty_hint = "Application servers say when pedestrians' devices must listen. Try it under API reference."
    consequence = "Its devices get a schedule without it. The client gets 404 for it from now on."
    list_display = ["__str__", "pattern", "client", "state", "created_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["group_id", "service_id", "client__name"]
    search_help_text = "URI, configId, groupId, serviceId or client"
    fields = ["pattern", "answers", *ResourcePage.common_fields, "traffic"]

    def pattern(self, provisioning: V2pProvisioning) -> str:
        pattern = provisioning.data["trafficPattern"]
        count, period = len(pattern["timeWindows"]), pattern.get("periodicity")
        return f"{count} window{'s' * (count > 1)}, " + (f"every {period} s" if period else "once")


admin.site.register(ScheduleFrame, DeliveryAdmin)
