from apps.core.runtime.declarations import ApiConfig, RemoteKind


class TriggeringConfig(ApiConfig):
    name = "apps.msgin5g.triggering"
    verbose_name = "Device triggering"
    urls = ""
    remote_kinds = {
        "nef": RemoteKind("NEF", probe="/3gpp-device-triggering/v1/{settings.VAE_NEF_AF_ID}/transactions")
    }
    signals = {"apps.msgin5g.delivery.routing.kept_for_absent": "services.wake"}
    erasure = ["services.erase_wakeup"]
