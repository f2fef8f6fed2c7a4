"""What every resource with a notifUri has in common (TS 29.122 clause 5.2.5)."""

from datetime import timedelta
from typing import Any

import orjson
from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.core.outbox import services
from apps.core.outbox.fields import OutboundUri
from apps.core.outbox.models import SOCKET
from apps.core.outbox.services import Notice
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes
from apps.core.sbi import features, fields, problems
from apps.core.sbi import services as lifecycle
from apps.core.sbi.features import Feature
from apps.core.sbi.models import Resource
from apps.core.sbi.serializers import DataType, WebsockNotifConfig
from apps.core.sbi.services import require_room

SUPPORTED = Feature.TEST_EVENT | Feature.WEBSOCKET
SOCKETS_PATH = "/notifications/v1"


class NotifiedData(DataType):
    notifUri = OutboundUri(required=True)
    requestTestNotification = fields.Boolean(help_text="Takes effect only with feature 1 in suppFeat.")
    websockNotifConfig = WebsockNotifConfig(required=False, help_text="Takes effect only with feature 2.")
    suppFeat = fields.SupportedFeatures(
        help_text="Feature 1: test notification. Feature 2: WebSocket. Both: 3."
    )


def has_socket(data: dict[str, Any]) -> bool:
    return "websocketUri" in data.get("websockNotifConfig", ())


def socket_of(resource: Resource) -> str:
    return f"{SOCKET}{resource.pk}"


def _destination(resource: Resource, data: dict[str, Any]) -> str:
    return socket_of(resource) if has_socket(data) and not resource.ended_at else data["notifUri"]


def notice(
    resource: Resource, kind: str, body: Any, lifetime: float = 0, url: str = "", **options: Any
) -> Notice:
    """A notification to wherever the resource's client wants them."""
    expires_at = timezone.now() + timedelta(seconds=lifetime or settings.VAE_NOTIFY_LIFETIME)
    if resource.expires_at and not options.get("final"):
        expires_at = min(expires_at, resource.expires_at)
    url = url or _destination(resource, resource.data)
    return Notice(
        resource.client_id, url, kind, orjson.dumps(body).decode(), expires_at, resource.pk, **options
    )


@transaction.atomic
def save(resource: Resource, document: dict[str, Any], supported: int = SUPPORTED) -> None:
    """Stores a new or changed resource with the agreed features."""
    before = resource.data
    # Features hold for the resource's lifetime, unless an update names them again.
    kept = {"suppFeat": before["suppFeat"]} if "suppFeat" in before else {}
    data = features.negotiate(kept | document, supported)
    wish = data.pop("websockNotifConfig", None)
    if wish is not None and features.agreed(data, Feature.WEBSOCKET):
        data["websockNotifConfig"] = _socket_config(resource, wish)
    resource.data = data
    lifecycle.save(resource)
    if before:
        services.redirect(resource, _destination(resource, before), _destination(resource, data))
    if has_socket(before) and not has_socket(data):
        changes.announce(Topic.SOCKET, resource.pk)


def _socket_config(resource: Resource, wish: dict[str, Any]) -> dict[str, Any]:
    """TS 29.122 clause 5.2.5.4: the server assigns the URI, once."""
    config = {name: value for name, value in wish.items() if name != "websocketUri"}
    if not has_socket(resource.data):
        uri = f"{settings.VAE_LINK_ROOT}{SOCKETS_PATH}/{resource.id}"
        return config | {"websocketUri": uri} if wish.get("requestWebsocketUri") else config
    if wish.get("websocketUri") == resource.data["websockNotifConfig"]["websocketUri"]:
        return wish
    if wish.get("requestWebsocketUri") or "websocketUri" in wish:
        reason = "must repeat the URI that was assigned; a second one is not given"
        raise problems.forbidden("/websockNotifConfig/websocketUri", reason, "MODIFICATION_NOT_ALLOWED")
    return config


def send_test(resource: Resource, request: dict[str, Any]) -> None:
    """TS 29.122 clause 5.2.5.3, if this request asked for it and the feature was agreed."""
    if request.get("requestTestNotification") and features.agreed(resource.data, Feature.TEST_EVENT):
        require_room(services.NOTIFICATIONS, resource.client_id)
        services.notify(notice(resource, "test", {"subscription": resource.uri}))


def send_operators_test(resource: Resource) -> str:
    """Whatever features were agreed: it shows an operator whether the receiver answers."""
    test = notice(resource, "test", {"subscription": resource.uri})
    services.resume(resource.client_id, test.url, is_back=False)
    services.notify(test)
    return "Follow it under Trace."


def leave_socket(resource: Resource) -> None:
    """Its socket closes with it, so the outcomes that are still owed go to its notifUri."""
    if has_socket(resource.data):
        services.redirect(resource, socket_of(resource), resource.data["notifUri"])
