from apps.core.runtime.declarations import ApiConfig, MenuEntry

_UUID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"


class MessageDeliveryConfig(ApiConfig):
    name = "apps.vae.message_delivery"
    verbose_name = "V2X message delivery"
    urls = "vae-message-delivery/v1/"
    published = ["vae-message-delivery"]
    grouped = {f"/vae-message-delivery/v1/subscriptions/({_UUID})/message-deliveries": "grouped.accept"}
    inbound = {"uplink": "frames.uplink"}
    outbound = ["frames.DOWNLINK", "frames.UNDELIVERED", "frames.WITHDRAW", "frames.RELAYED"]
    v1ae = {"message-info": "v1ae.message", "service-discovery-info": "v1ae.service_discovery"}
    notification_kinds = {"v1ae downlink": "v1ae.DOWNLINK_STYLE", "v1ae report": "v1ae.REPORT_STYLE"}
    archives = ["models.DeliveredUplink"]
    on_end = [
        ("message_delivery.DownlinkMessageDelivery", "withdrawals.after_delivery"),
        ("message_delivery.RelayedMessage", "withdrawals.after_delivery"),
        ("message_delivery.Subscription", "withdrawals.after_subscription"),
    ]
    expiry = ["uplink_ids.tell_vehicles", "withdrawals.look_again"]
    purge = [
        "uplink_ids.purge_uplink_ids",
        "uplink_ids.purge_lost_uplinks",
        "hazards.purge_shapes",
        "denms.purge_sent",
        "compaction.compact_uplinks",
        "delivered.purge_delivered",
    ]
    erasure = [
        "delivered.erase_delivered",
        "uplink_ids.erase_uplink_ids",
        "v1ae.erase_reports",
        "relay.erase_relayed",
    ]
    area_uses = ["area_uses.DELIVERIES", "area_uses.SUBSCRIPTIONS"]
    menu = [
        MenuEntry("V2X", "Subscriptions", "message_delivery.Subscription", "rss_feed"),
        MenuEntry("V2X", "Downlink deliveries", "message_delivery.DownlinkMessageDelivery", "download"),
        MenuEntry("Outbox", "Delivered uplinks", "message_delivery.DeliveredUplink", "upload"),
    ]
    traffic = {"uplinks": "console.UPLINKS", "downlinks": "console.DOWNLINKS"}
    map_layers = ["map.views.HAZARDS"]
    trace = ["console.delivered_uplinks", "tracing.by_msg_id", "tracing.relayed_awareness"]
    stories = {
        "message_delivery.DownlinkMessageDelivery": "console.of_downlink",
        "message_delivery.RelayedMessage": "console.of_relayed",
        "message_delivery.UndeliveredUplink": "console.of_undelivered",
        "message_delivery.Withdrawal": "console.of_withdrawal",
    }
