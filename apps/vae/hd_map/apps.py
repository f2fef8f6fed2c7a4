from apps.core.runtime.declarations import ApiConfig, MenuEntry


class HdMapConfig(ApiConfig):
    name = "apps.vae.hd_map"
    verbose_name = "HD map"
    urls = "vae-hdmap-dynamic-info/v1/"
    published = ["vae-hdmap-dynamic-info"]
    outbound = ["frames.REPORTING"]
    erasure = ["services.erase"]
    menu = [MenuEntry("Vehicle configuration", "HD map hosts", "hd_map.HdMapSubscription", "radar")]
