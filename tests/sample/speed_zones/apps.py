from apps.core.runtime.declarations import ApiConfig, MenuEntry


class SpeedZonesConfig(ApiConfig):
    name = "tests.sample.speed_zones"
    verbose_name = "Speed zones"
    urls = "speed-zones/v1/"
    inbound = {"objection": "frames.objection"}
    outbound = ["frames.SPEED_LIMIT"]
    area_listeners = {"speed_zones.Zone": "services.tell_of_crossings"}
    menu = [MenuEntry("V2X", "Speed zones", "speed_zones.Zone", "speed")]
    map_layers = ["admin.ZONES"]
