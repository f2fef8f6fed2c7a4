from apps.core.runtime.declarations import ApiConfig, MenuEntry, RemoteKind


class AppRequirementConfig(ApiConfig):
    name = "apps.vae.app_requirement"
    verbose_name = "Application requirements"
    urls = ""
    published = ["vae-app-req"]
    remote_kinds = {
        "nrm": RemoteKind("SEAL network resource management server", probe="/ss-nra/v1/unicast-subscriptions")
    }
    on_end = [("app_requirement.ApplicationRequirement", "services.close")]
    signals = {"apps.core.devices.services.groups.changed": "services.follow_members"}
    erasure = ["services.erase_requirements"]
    menu = [MenuEntry("V2X", "Requirements", "app_requirement.ApplicationRequirement", "speed")]
