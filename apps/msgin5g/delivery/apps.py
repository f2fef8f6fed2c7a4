from apps.core.runtime.declarations import ApiConfig, MenuEntry


class DeliveryConfig(ApiConfig):
    name = "apps.msgin5g.delivery"
    verbose_name = "MSGin5G delivery"
    urls = ""
    published = ["msgs-msgdelivery"]
    inbound = {"message": "frames.message", "report": "frames.report"}
    outbound = ["frames.MESSAGE"]
    address_kinds = ["as", "bc"]
    notification_kinds = {"msgin5g": "letters.STYLE"}
    on_end = [("registration.ASRegistration", "revocation.end_messages")]
    expiry = ["services.end_incomplete_sets"]
    purge = ["services.purge_messages", "services.purge_segment_sets"]
    erasure = ["services.erase_messages", "recipients.erase_misses"]
    menu = [MenuEntry("MSGin5G", "Messages", "delivery.Message", "chat")]
    headlines = ["console.late_messages"]
    traffic = {"messages": "console.MESSAGES"}
    trace = ["console.search"]
    trace_permissions = ["delivery.view_message"]
    stories = {"delivery.MessageDelivery": "console.of_delivery"}
