from apps.core.runtime.declarations import ApiConfig, MenuEntry


class V2pRequirementConfig(ApiConfig):
    name = "apps.vae.v2p_requirement"
    verbose_name = "V2P requirements"
    urls = "vae-v2P-app-req/v1/"
    published = ["vae-v2P-app-req"]
    outbound = ["frames.SCHEDULE"]
    menu = [
        MenuEntry("Vehicle configuration", "V2P schedules", "v2p_requirement.V2pProvisioning", "schedule")
    ]
