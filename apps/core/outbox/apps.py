from apps.core.runtime.declarations import ApiConfig


class OutboxConfig(ApiConfig):
    name = "apps.core.outbox"
    verbose_name = "Outbox"
    on_end = [("sbi.Resource", "services.cancel_for_resource"), ("sbi.Resource", "subscribers.leave_socket")]
    signals = {"apps.core.clients.services.enabled_again": "services.send_owed_results"}
    expiry = ["health.note_absent_sockets", "services.expire_notifications"]
    purge = [
        "services.purge_sent",
        "services.purge_unsent",
        "services.purge_attempts",
        "services.purge_receivers",
        "services.purge_redirects",
    ]
    limits = ["services.NOTIFICATIONS"]
