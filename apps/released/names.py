"""Where each released module and name is now."""

RUNTIME = "apps.core.runtime"
LINK, V1AE = "apps.access.link", "apps.access.v1ae"
DEVICES = "apps.core.devices"
DELIVERY, GROUPS = "apps.vae.message_delivery", "apps.vae.dynamic_group"
FILES, CONTINUITY = "apps.vae.file_distribution", "apps.vae.service_continuity"
MSGIN5G = "apps.msgin5g"
WRAPPERS = "apps.released.wrappers"
DEMO = "apps.released.demo"
OUTBOX = "apps.released.outbox"
SHORTCUTS = "apps.released.shortcuts"


def _in(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}:{name}" for name in names}


MODULES = {
    **{
        f"{RUNTIME}.{name}": f"{RUNTIME}.{folder}.{name}"
        for folder, names in {
            "background": "errands housekeeping",
            "database": "bulk dbthread locks prepared schema spares tail",
            "monitoring": "logs metrics",
            "network": "mqtt tls",
            "processes": "changes heartbeats wakeups",
            "text": "cells masking",
        }.items()
        for name in names.split()
    },
    "apps.access.websocket.downloads": f"{FILES}.sending",
    f"{LINK}.early": SHORTCUTS,
    "apps.core.outbox.copies": OUTBOX,
    f"{DEVICES}.services.copies": SHORTCUTS,
    f"{RUNTIME}.processes.seals": "apps.released.seals",
    f"{FILES}.areas": "apps.core.sbi.areas",
}

# By the module that had them, under its present path.
NAMES = {
    f"{RUNTIME}.background.errands": {"call_for": f"{RUNTIME}.background.errands:mark_due"},
    f"{RUNTIME}.database.bulk": _in(WRAPPERS, "insert_one"),
    f"{RUNTIME}.database.locks": {
        "take_turn": f"{RUNTIME}.database.locks:lock",
        "in_turn": f"{RUNTIME}.database.locks:locked",
    },
    f"{RUNTIME}.database.prepared": _in(f"{RUNTIME}.database.statements", "adapted"),
    f"{RUNTIME}.tasks": _in(f"{RUNTIME}.background.sweeps", "start", "stopping", "sweep"),
    f"{RUNTIME}.database.statements": _in(SHORTCUTS, "joined_ids", "split_ids"),
    "apps.core.outbox.lanes": _in(OUTBOX, "COPY_LIFE"),
    "apps.core.outbox.services": _in(OUTBOX, "notify_if"),
    "apps.core.sbi.services": _in(WRAPPERS, "on_end"),
    "apps.core.capif.catalogue": _in(WRAPPERS, "NORTHBOUND"),
    f"{DEVICES}.models": _in(f"{MSGIN5G}.registration.remotes", "GATEWAYS")
    | _in(f"{DEVICES}.addresses", "address"),
    f"{DEVICES}.services.deliveries": _in(WRAPPERS, "reporter")
    | _in(SHORTCUTS, "hold_if", "hold_plain")
    | _in(
        f"{DEVICES}.services.retention",
        "purge_deliveries",
        "purge_receipts",
        "purge_resources",
        "purge_unanswered",
    ),
    f"{DEVICES}.services.registry": _in(f"{DEVICES}.services.presence", "connected", "online")
    | _in(f"{DEVICES}.services.positions", "save_positions"),
    f"{DEVICES}.services.inbox": _in(f"{FILES}.grants", "GRANT", "is_granted", "with_grant")
    | _in(WRAPPERS, "awaited_areas", "read_new", "unread"),
    f"{DEVICES}.services.precedence": _in(WRAPPERS, "of_senders"),
    f"{LINK}.frames": _in(WRAPPERS, "Subscribe")
    | _in(f"{DELIVERY}.frames", "Uplink")
    | _in(f"{GROUPS}.frames", "Membership")
    | _in(f"{CONTINUITY}.frames", "Discover"),
    f"{LINK}.outgoing": {"FILE": f"{LINK}.outgoing:BULK", "FILE_WINDOW": f"{LINK}.outgoing:BULK_WINDOW"},
    f"{LINK}.protocol": _in(WRAPPERS, "HANDLERS")
    | _in(f"{DELIVERY}.frames", "uplink")
    | _in(f"{GROUPS}.frames", "join", "leave")
    | _in(f"{CONTINUITY}.frames", "discover")
    | _in(f"{MSGIN5G}.delivery.frames", "message", "report"),
    f"{V1AE}.procedures": _in(f"{DELIVERY}.v1ae", "message", "service_discovery")
    | _in(f"{GROUPS}.v1ae", "id_list")
    | _in(f"{CONTINUITY}.v1ae", "local_service"),
    f"{V1AE}.serializers": _in(f"{DELIVERY}.v1ae", "Payload", "Uplink")
    | _in(f"{GROUPS}.v1ae", "GroupMember", "IdList"),
    f"{V1AE}.services": _in(WRAPPERS, "write_frame") | _in(f"{DELIVERY}.v1ae", "report_uplink"),
    f"{DELIVERY}.routes": _in(SHORTCUTS, "Known", "deliver_as_before"),
    f"{DELIVERY}.services": {"update": f"{WRAPPERS}:update_subscription"}
    | _in(f"{DELIVERY}.uplinks", "Uplink", "deliver_uplinks"),
    "apps.console.trace.stories": _in(f"{MSGIN5G}.delivery.console", "of_message")
    | _in(f"{MSGIN5G}.gateways.console", "of_parcel"),
    "apps.console.trial": _in(DEMO, "fetch_file", "fetch_token", "new_session", "success_report"),
    "apps.console.demo.application_server": _in(DEMO, "ApplicationServer"),
    "apps.console.demo.traffic": _in(DEMO, "flaky_workshop"),
    "apps.console.demo.vehicles": _in(DEMO, "Fleet", "Vehicle"),
}

# Attributes of classes. For an enumeration, the member's present name.
MEMBERS = {
    "apps.core.outbox.models": {"Priority.FILE": "BULK", "Remote.Kind": f"{WRAPPERS}:RemoteKinds"},
    "apps.core.outbox.lanes": {"Lane.next_job": f"{OUTBOX}:next_job"},
    f"{LINK}.awaited": {"Awaited.entered": f"{WRAPPERS}:entered"},
    f"{LINK}.hub": {"Hub.insist": f"{LINK}.hub:Hub.store_until_done"},
}
