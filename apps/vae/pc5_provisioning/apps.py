from apps.core.runtime.declarations import ApiConfig, MenuEntry


class Pc5ProvisioningConfig(ApiConfig):
    name = "apps.vae.pc5_provisioning"
    verbose_name = "PC5 provisioning"
    urls = "vae-pc5-prov-req/v1/"
    published = ["vae-pc5-prov-req"]
    outbound = ["frames.PC5"]
    on_end = [("pc5_provisioning.Pc5Provisioning", "services.close")]
    erasure = ["services.erase"]
    menu = [
        MenuEntry("Vehicle configuration", "PC5 provisionings", "pc5_provisioning.Pc5Provisioning", "sensors")
    ]
