from django.contrib import admin

from apps.core.devices.admin import DeliveryAdmin, DeviceAnswers
from apps.core.devices.models import Member
from apps.core.outbox.admin import NotifiedPage
from apps.core.runtime.adminkit import list_link
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.dynamic_group.models import GroupAnnouncement, GroupConfiguration


@admin.register(GroupConfiguration)
class GroupConfigurationAdmin(DeviceAnswers, NotifiedPage):
    empty_hint = "Application servers create dynamic groups through the API. Try one under API reference."
    consequence = (
        "The group dissolves and its members are told. Messages held for it end, and so do requirements "
        "on it. The client gets 404 for it from now on."
    )
    list_display = ["group_id", "leader_id", "layer2_id", "client", "state", "created_at", "expires_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["group_id", "leader_id", "layer2_id", "client__name"]
    search_help_text = "URI, groupId, leaderId or client"
    fields = ["layer2_id", "members", "answers", *ResourcePage.common_fields, "traffic"]

    def members(self, config: GroupConfiguration) -> str:
        count = Member.objects.filter(group__resource=config).count()
        return list_link(Member, str(count), q=config.group_id) if count else "none"


admin.site.register(GroupAnnouncement, DeliveryAdmin)
