"""Our APIs as ServiceAPIDescription (TS 29.222 clause 8.2.4), from our own OpenAPI description."""

from collections import defaultdict
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from drf_spectacular.generators import SchemaGenerator

from apps.core.runtime import declarations


def resource_name(path: str) -> str:
    """The last fixed segment of a route or an OpenAPI path."""
    segments = path.split("/")
    name = next(segment for segment in reversed(segments) if segment[0] not in "<{")
    return name if name == segments[-1] else f"individual-{name}"


def descriptions(aef_id: str) -> dict[str, dict[str, Any]]:
    resources = defaultdict(list)
    for path, operations in SchemaGenerator().get_schema(public=True)["paths"].items():
        if path.split("/")[1] in declarations.values("published"):
            _, name, version, rest = path.split("/", 3)
            notifies = any("callbacks" in operation for operation in operations.values())
            resources[name, version].append(
                {
                    "resourceName": resource_name(path),
                    "commType": "SUBSCRIBE_NOTIFY" if notifies else "REQUEST_RESPONSE",
                    "uri": f"/{rest}",
                    "operations": [method.upper() for method in operations],
                }
            )
    profile = {
        "aefId": aef_id,
        "protocol": "HTTP_1_1",
        "dataFormat": "JSON",
        "securityMethods": ["OAUTH"],
        "interfaceDescriptions": [_interface()],
    }
    return {
        name: {
            "apiName": name,
            "supportedFeatures": "0",
            "aefProfiles": [profile | {"versions": [{"apiVersion": version, "resources": own}]}],
        }
        for (name, version), own in resources.items()
    }


def _interface() -> dict[str, Any]:
    root = urlsplit(settings.VAE_API_ROOT)
    try:
        kind = f"ipv{ip_address(root.hostname or '').version}Addr"
    except ValueError:
        kind = "fqdn"
    port = root.port or (443 if root.scheme == "https" else 80)
    prefix = {"apiPrefix": root.path} if root.path else {}
    return {kind: root.hostname, "port": port, "securityMethods": ["OAUTH"], **prefix}
