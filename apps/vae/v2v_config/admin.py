from django.contrib import admin

from apps.core.devices.admin import DeliveryAdmin, DeviceAnswers
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.v2v_config.models import V2vConfiguration, V2vFrame


@admin.register(V2vConfiguration)
class V2vConfigurationAdmin(DeviceAnswers, ResourcePage):
    empty_hint = "Application servers configure V2V for a group or a service. Try it under API reference."
    consequence = "It is withdrawn from its vehicles. The client gets 404 for it from now on."
    list_display = ["__str__", "relays", "client", "state", "created_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["data__groupId", "data__serviceId", "client__name"]
    search_help_text = "URI, configId, groupId, serviceId or client"
    fields = ["relays", "answers", *ResourcePage.common_fields, "traffic"]

    def relays(self, config: V2vConfiguration) -> str:
        return ", ".join(config.relay_ue_ids) or "none"


admin.site.register(V2vFrame, DeliveryAdmin)
