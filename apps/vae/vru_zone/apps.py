from apps.core.runtime.declarations import ApiConfig, MenuEntry


class VruZoneConfig(ApiConfig):
    name = "apps.vae.vru_zone"
    verbose_name = "VRU zones"
    urls = "vae-vzm/v1/"
    published = ["vae-vzm"]
    outbound = ["frames.ZONE", "frames.ANNOUNCEMENT"]
    area_listeners = {"vru_zone.VruZone": "crossings.tell"}
    erasure = ["services.erase"]
    menu = [MenuEntry("Vehicle configuration", "VRU zones", "vru_zone.VruZone", "directions_walk")]
    map_layers = ["admin.ZONES"]
