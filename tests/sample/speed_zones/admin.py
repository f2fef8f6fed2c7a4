from django.contrib import admin

from apps.console.maps import MapLayer
from apps.core.outbox.admin import NotifiedPage
from apps.core.sbi.admin import STATE_FILTER
from tests.sample.speed_zones.models import Zone

ZONES = MapLayer("speed zone", Zone, "#dc2626")


@admin.register(Zone)
class ZoneAdmin(NotifiedPage):
    empty_hint = "Application servers create zones at /speed-zones/v1/zones."
    list_display = ["id", "limit", "client", "state", "created_at"]
    list_filter = [STATE_FILTER, "client"]
    search_fields = ["client__name"]
    fields = ["limit", *NotifiedPage.common_fields, "traffic"]
