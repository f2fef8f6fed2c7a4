"""The console as an application server. It has a client of its own, so it acts in no tenant's name."""

from datetime import datetime, timedelta
from typing import Any

from django.db import connection, transaction
from django.db.models import BooleanField
from django.db.models.expressions import RawSQL

from apps.core.clients import principals
from apps.core.clients.models import Client, Role
from apps.core.clients.services import create_client
from apps.core.devices.models import Device
from apps.core.runtime.database.locks import lock
from apps.core.sbi import services as resources
from apps.core.sbi.models import live
from apps.core.sbi.problems import Problem
from apps.vae.message_delivery import services
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription
from apps.vae.message_delivery.serializers import DownlinkMessageDeliveryData

NAME = "Console map"
CLIENT_ID = "console-map"  # No other client has it, since theirs are generated.
NOWHERE = "geo:nowhere"  # A malformed circle: no vehicle is in it or can name it, so no uplink comes.
SPARE = timedelta(hours=1)  # A subscription outlives its first message by this, to serve the next ones.


@transaction.atomic
def send(document: dict[str, Any]) -> DownlinkMessageDelivery:
    """Takes what a client would POST, with a serviceId and a duration."""
    data = DownlinkMessageDeliveryData.read(document | {"receptionRepReq": False})
    if not (principal := principals.of_client(_client())):
        raise Problem(403, f"The client “{NAME}” is disabled. Enable it under Clients.")
    subscription = _subscription(principal.client_id, data["serviceId"], data["duration"])
    return services.deliver_downlink(principal, str(subscription.pk), lambda: data)


def has_vehicles(service_id: str) -> bool:
    """Whether any vehicle, connected or not, has registered for the service."""
    if connection.features.supports_json_field_contains:
        return Device.objects.filter(service_ids__contains=[service_id]).exists()
    among = "EXISTS (SELECT 1 FROM json_each(service_ids) WHERE value = %s)"
    return Device.objects.filter(RawSQL(among, [service_id], BooleanField())).exists()


def _client() -> Client:
    """Its secret is thrown away."""
    lock("console client")
    if not (client := Client.objects.filter(application__client_id=CLIENT_ID).first()):
        client = create_client(NAME, Role.APP)[0]
        client.application.client_id = CLIENT_ID
        client.application.save(update_fields=["client_id"])
    return client


def _subscription(client_id: int, service_id: str, until: datetime) -> Subscription:
    """It expires, since service discovery offers vehicles the service of each subscription."""
    columns: dict[str, Any] = {"client_id": client_id, "service_id": service_id, "geo_id": NOWHERE}
    if not (subscription := Subscription.objects.filter(live(now=until), **columns).first()):
        data = {"appSerId": NAME, "serviceId": service_id, "geoId": NOWHERE, "notifUri": ""}
        subscription = Subscription(
            app_ser_id=NAME, geo_key=NOWHERE, data=data, expires_at=until + SPARE, **columns
        )
        resources.save(subscription)
    return subscription
