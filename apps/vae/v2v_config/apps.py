from apps.core.runtime.declarations import ApiConfig, MenuEntry


class V2vConfig(ApiConfig):
    name = "apps.vae.v2v_config"
    verbose_name = "V2V configuration"
    urls = "vae-v2v-config-req/v1/"
    published = ["vae-v2v-config-req"]
    outbound = ["frames.V2V"]
    erasure = ["services.erase"]
    menu = [MenuEntry("Vehicle configuration", "V2V configurations", "v2v_config.V2vConfiguration", "hub")]
