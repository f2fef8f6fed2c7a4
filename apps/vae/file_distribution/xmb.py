"""A distribution as the properties of an xMB service and session (TS 29.116 clause 5.2)."""

import json
import time
from typing import Any

from django.conf import settings

from apps.core.geo import services as geo
from apps.core.outbox.http import Failure
from apps.core.sbi import codec
from apps.vae.file_distribution.models import XMB_CALLBACKS, Broadcast, FileDistribution

AREA_SERVICE = "mbms"  # The operator gives this service to the areas whose names the BM-SC knows.
SHORTEST_SESSION = 3600

FILE = {
    "fileUri": "file-url",
    "fileDisplayUri": "file-display-url",
    "fileEarFetchTime": "file-earliest-fetch-time",
    "fileLatFetchTime": "file-latest-fetch-time",
    "fileSize": "file-size",
    "completionTime": "target-reception-completion-time",
    "keepUpdateInterval": "keep-update-interval",
    "uniAvailability": "unicast-availability",
    "fileRepetition": "file-repeatition-duration",  # As the standard spells it.
}
LOCAL_MBMS = {
    "mbmsEnbIpv4MulAddr": "mbms-enb-ipv4-multicast-address",
    "mbmsEnbIpv6MulAddr": "mbms-enb-ipv6-multicast-address",
    "mbmsGwIpv4SsmAddr": "mbms-gw-ipv4-ssm-address",
    "mbmsGwIpv6SsmAddr": "mbms-gw-ipv6-ssm-address",
    "cteid": "common-tunnel-endpoint-identifier",
    "bmscIpv4Addr": "bm-sc-ipv4-address",
    "bmscIpv6Addr": "bm-sc-ipv6-address",
    "bmscPort": "bm-sc-port",
}


def _renamed(document: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names[name]: value for name, value in document.items() if name in names}


def _is_local(data: dict[str, Any]) -> bool:
    return "localMbmsInfo" in data and data.get("localMbmsActInd", True)


def required_features(distribution: FileDistribution) -> str:
    """Clause 9.1. Without the last two, the files would reach others than were meant."""
    needed = {
        "FilePull": True,
        "LocalMBMS": _is_local(distribution.data),
        "GroupContentDelivery": distribution.group_id,
    }
    return ", ".join(name for name, is_needed in needed.items() if is_needed)


def service(broadcast: Broadcast) -> dict[str, Any]:
    return {
        "push-notification-url": f"{settings.VAE_API_ROOT}{XMB_CALLBACKS}/{broadcast.secret}",
        "push-notification-configuration": "All",
    } | _renamed(broadcast.distribution.data, {"serviceClass": "service-class"})


def session(distribution: FileDistribution) -> dict[str, Any]:
    data, start = distribution.data, int(time.time())
    completion = max(codec.read_time(entry["completionTime"]) for entry in data["fileLists"]).timestamp()
    stop = (
        distribution.expires_at.timestamp()
        if distribution.expires_at
        else max(completion, start + SHORTEST_SESSION)
    )
    properties = {
        "session-type": "Files",
        "session-start": start,  # The default is an hour from now.
        "session-stop": int(stop),
        "max-ingest-bitrate": max(int(distribution.bits_per_second // 1000), 1),  # kbit/s
        "max-delay": data["maxDelay"],  # Milliseconds on both sides.
        "geographical-area": _geographical_area(distribution),
        "files-session": {
            "ingest-mode": "Pull",
            "file-list": [_renamed(entry, FILE) for entry in data["fileLists"]],
        },
    }
    if distribution.group_id:
        properties["group-ids"] = [distribution.group_id]
    if _is_local(data):
        properties["local-mbms-delivery-information"] = _renamed(data["localMbmsInfo"], LOCAL_MBMS)
    if "qoeMetrics" in data:
        properties["qoe-reporting-configuration"] = [{"metric-name": name} for name in data["qoeMetrics"]]
    return properties


def _geographical_area(distribution: FileDistribution) -> list[str]:
    """The standard leaves the meaning of these strings to the operator."""
    if AREA_SERVICE not in geo.named_services():
        return [json.dumps(distribution.data["geoArea"], separators=(",", ":"), sort_keys=True)]
    if names := geo.overlapping(distribution.geo_id, AREA_SERVICE):
        return names
    raise Failure("Its geoArea lies outside the operator's broadcast areas", permanent=True)
