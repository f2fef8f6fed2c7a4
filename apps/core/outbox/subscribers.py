"""What every resource with a notifUri has in common (TS 29.122 clause 5.2.5)."""

from typing import Any

from django.db import transaction

from apps.core.outbox import services
from apps.core.outbox.fields import OutboundUri
from apps.core.outbox.services import Notice
from apps.core.sbi import features, fields
from apps.core.sbi.features import Feature
from apps.core.sbi.models import Resource
from apps.core.sbi.serializers import DataType, WebsockNotifConfig

SUPPORTED = Feature.TEST_EVENT


class NotifiedData(DataType):
    notifUri = OutboundUri(required=True)
    requestTestNotification = fields.Boolean(help_text="Takes effect only with feature 1 in suppFeat.")
    websockNotifConfig = WebsockNotifConfig(required=False, help_text="Ignored: feature 2 is not offered.")
    suppFeat = fields.SupportedFeatures(help_text="1: Notification_test_event.")


def notice(resource: Resource, kind: str, body: Any, **options: Any) -> Notice:
    """A notification to wherever the resource's client wants them."""
    return Notice(resource, resource.data["notifUri"], kind, body, **options)


@transaction.atomic
def save(resource: Resource, document: dict[str, Any]) -> None:
    """Stores a new or changed resource with the agreed features."""
    before = resource.data
    # Features hold for the resource's lifetime, unless an update names them again.
    kept = {"suppFeat": before["suppFeat"]} if "suppFeat" in before else {}
    resource.data = features.negotiate(kept | document, SUPPORTED)
    resource.data.pop("websockNotifConfig", None)
    resource.save()
    if before:
        services.redirect(resource, before["notifUri"], resource.data["notifUri"])


def send_test(resource: Resource, request: dict[str, Any]) -> None:
    """TS 29.122 clause 5.2.5.3, if this request asked for it and the feature was agreed."""
    if request.get("requestTestNotification") and features.agreed(resource.data, Feature.TEST_EVENT):
        services.notify(notice(resource, "test", {"subscription": resource.uri}))
