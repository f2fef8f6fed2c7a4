from apps.core.runtime.declarations import ApiConfig, MenuEntry


class QosControlConfig(ApiConfig):
    name = "apps.vae.qos_control"
    verbose_name = "Service and QoS control"
    urls = "vae-sqci/v1/"
    published = ["vae-sqci"]
    outbound = ["frames.ADAPTATION"]
    link_services = ["measuring.Measurements"]
    notification_kinds = {"QoS proposal": "proposals.STYLE"}
    on_end = [("qos_control.QosSubscription", "services.close")]
    erasure = ["services.erase"]
    menu = [MenuEntry("Vehicle configuration", "QoS control", "qos_control.QosSubscription", "network_check")]
