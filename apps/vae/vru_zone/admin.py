from django.contrib import admin
from django.db.models import OuterRef, QuerySet
from django.http import HttpRequest

from apps.console.maps import MapLayer
from apps.core.devices.admin import DeliveryAdmin, DeviceAnswers
from apps.core.devices.models import Stay
from apps.core.runtime.adminkit import count_of
from apps.core.sbi.admin import STATE_FILTER, ResourcePage
from apps.vae.vru_zone.models import VruZone, ZoneAnnouncement, ZoneFrame

ZONES = MapLayer("VRU zone", VruZone, "#16a34a")


@admin.register(VruZone)
class VruZoneAdmin(DeviceAnswers, ResourcePage):
    empty_hint = "Application servers with the right to positions set up zones. Try one under API reference."
    consequence = "The devices in it lose its configuration. The client gets 404 for it from now on."
    list_display = ["zone_id", "ue_types", "inside", "client", "state", "starts_at", "expires_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["zone_id", "client__name"]
    search_help_text = "URI, vruZoneId or client"
    fields = ["inside", "answers", "starts_at", *ResourcePage.common_fields, "traffic"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[VruZone]:
        stays = Stay.objects.filter(watch__resource=OuterRef("pk"))
        return super().get_queryset(request).annotate(stays=count_of(stays))

    @admin.display(description="ueTypes")
    def ue_types(self, zone: VruZone) -> str:
        return ", ".join(zone.data["vruZoneInfo"]["ueTypes"])

    @admin.display(description="devices inside")
    def inside(self, zone: VruZone) -> int:
        return vars(zone)["stays"]


admin.site.register([ZoneFrame, ZoneAnnouncement], DeliveryAdmin)
