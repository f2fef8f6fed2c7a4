from apps.core.runtime.declarations import ApiConfig, MenuEntry, RemoteKind
from apps.msgin5g.registration import remotes


class GatewaysConfig(ApiConfig):
    name = "apps.msgin5g.gateways"
    verbose_name = "Message gateways"
    urls = ""
    outbound = ["frames.BROADCAST"]
    link_services = ["sms.bearer.SmsBearer", "mqtt.MqttBearer"]
    notification_kinds = {"gateway message": "parcels.UPWARD_STYLE"}
    remote_kinds = {
        remotes.SERVER: RemoteKind(
            "MSGin5G server of our gateways",
            {"caller": "Our gateways take messages only from this client, so name it."},
            probe="/msgs-msgdelivery/v1/deliver-report",
        )
    }
    signals = {
        "apps.msgin5g.delivery.services.gateway_set_failed": "services.report_incomplete",
        "apps.msgin5g.delivery.services.reported_by_device": "broadcast.relay_report",
    }
    expiry = ["parcels.end_overdue_parcels", "sms.messages.end_incomplete_sms"]
    purge = ["parcels.purge_parcels"]
    erasure = ["services.erase_parcels"]
    menu = [MenuEntry("MSGin5G", "Gateway messages", "gateways.Parcel", "sms")]
    trace = ["console.search"]
