"""A review that finds nothing new writes nothing."""

import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.core.clients.principals import of_client
from apps.core.clients.services import create_client
from apps.core.devices.models import Device, Group
from apps.core.devices.services import groups, registry
from apps.core.runtime.processes import heartbeats
from apps.vae.hd_map import services as hd_map
from apps.vae.hd_map.models import HdMapSubscription
from apps.vae.qos_control import services as qos_control
from apps.vae.qos_control.models import QosSubscription
from apps.vae.session_service import services as session_service
from apps.vae.session_service.models import ServiceSession
from apps.vae.v2v_config import services as v2v_config
from apps.vae.v2v_config.models import V2vConfiguration

CARS = [f"car-{n}" for n in range(5)]
NOTIFIED = {"notifUri": "http://127.0.0.1:1/"}


def follow_host(client):
    document = NOTIFIED | {"ueId": CARS[0], "range": 100}
    hd_map.subscribe(of_client(client), HdMapSubscription(client=client), document, {})


def choose_relays(client):
    v2v_config.revise(
        of_client(client), V2vConfiguration(client=client), {"groupId": "g", "canUeIds": CARS}, {}
    )
    registry.depart([registry.Departure(CARS[0], "c")])


def watch_links(client):
    document = NOTIFIED | {"subscTarget": {"groupId": "g"}}
    qos_control.revise(of_client(client), QosSubscription(client=client), document, {})


def lose_sessions_vehicle(client):
    ServiceSession.objects.create(client=client, data=NOTIFIED | {"ueId": "away"}, established=True)


@pytest.mark.django_db
@pytest.mark.parametrize(
    ("create", "model", "review"),
    [
        (follow_host, HdMapSubscription, hd_map.review),
        (choose_relays, V2vConfiguration, v2v_config.review),
        (watch_links, QosSubscription, qos_control.review),
        (lose_sessions_vehicle, ServiceSession, session_service.review),
    ],
)
def test_only_the_first_review_after_a_change_writes(create, model, review, settings):
    settings.VAE_SESSION_PATIENCE = 600
    client = create_client("app", "app")[0]
    client.positions = True
    client.save()
    heartbeats.beat("link")
    cars = [registry.Registration(ue_id, "c", client.pk, [], accepts=["v2v"]) for ue_id in CARS]
    registry.register(cars, heartbeats.process_name())
    Device.objects.update(lat=48, lon=11, position_at=timezone.now())
    groups.add_members(Group.objects.create(group_id="g"), CARS)
    create(client)

    def writes():
        heartbeats.beat("link")
        with transaction.atomic(), CaptureQueriesContext(connection) as queries:
            review(list(model.objects.all()))
        return [
            each["sql"] for each in queries if any(w in each["sql"] for w in ("INSERT", "UPDATE ", "DELETE"))
        ]

    assert writes()
    assert writes() == writes() == []
