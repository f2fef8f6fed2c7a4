from apps.core.runtime.declarations import ApiConfig


class DevicesConfig(ApiConfig):
    name = "apps.core.devices"
    verbose_name = "Devices"
    # In the order of their locks, which come before those of the outbox.
    on_end = [
        ("devices.Delivery", "services.deliveries.withdraw"),
        ("sbi.Resource", "services.area_events.unwatch"),
        ("sbi.Resource", "services.states.withdraw"),
        ("sbi.Resource", "services.precedence.withdraw"),
        ("sbi.Resource", "services.deliveries.withdraw_all"),
    ]
    signals = {
        "apps.core.clients.services.revoked": "services.registry.end_revoked_routes",
        "apps.core.clients.services.rights_edited": "services.registry.fit_routes",
    }
    expiry = ["services.deliveries.end_overdue_holds", "services.area_events.end_stale_stays"]
    purge = [
        "services.retention.purge_receipts",
        "services.retention.purge_unanswered",
        "services.causes.purge_misses",
        "services.retention.purge_deliveries",
        "services.retention.purge_resources",
        "services.erasure.purge_positions",
    ]
    erasure = ["services.causes.erase_misses"]
    limits = ["services.deliveries.DELIVERIES", "services.owners.DEVICES"]
