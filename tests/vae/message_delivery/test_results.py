"""What the sender of a downlink is told must be true."""

import threading
from datetime import UTC, datetime, timedelta

import pytest
from django.utils import timezone

from apps.core.clients.principals import Principal
from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries
from apps.core.runtime.background import housekeeping
from apps.vae.dynamic_group import services as dynamic_group
from apps.vae.message_delivery import services
from apps.vae.message_delivery.models import DownlinkMessageDelivery
from tests.support.parties import b64, from_now, unique
from tests.support.v1ae import tag
from tests.support.waiting import SEVERAL_STEPS


@pytest.mark.parametrize("area", [{}, {"geoId": "qk:1"}])
def test_group_from_csv_fails_if_members_never_connected(
    server, app, callback, subscription, vehicle, tmp_path, area
):
    group = unique("group")
    ue_ids = [vehicle.move(48, 11).ue_id, *(unique("car") for _ in range(99))]
    (tmp_path / "fleet.csv").write_text("ueId,groups\n" + "".join(f"{each},{group}\n" for each in ue_ids))
    server.vae("importdevices", tmp_path / "fleet.csv")

    app.send(subscription, "x", groupId=group, duration=from_now(SEVERAL_STEPS), **area)
    vehicle.receive()

    assert callback.wait_for(1) == ["FAIL"]


def test_response_names_the_end_of_the_hold(server, app, subscription):
    ue_id = unique("car")
    created = app.http.post(f"{subscription}/message-deliveries", json={"ueId": ue_id, "payload": b64("x")})

    end = datetime.fromisoformat(created.json()["duration"])

    assert 500 < (end - datetime.now(UTC)).total_seconds() <= 600
    unanswered = {"progress": {"acknowledged": 0, "refused": 0}}
    assert app.http.get(created.headers["location"]).json() == created.json() | unanswered
    assert server.rows("devices.Delivery", "pk", address=f"ue:{ue_id}", hold_until=end, expires_at=end)


def test_v1ae_vehicle_may_report_after_it_has_de_registered(app, callback, subscription, new_xml_vehicle):
    car = new_xml_vehicle()
    car.receiver.answer = lambda request: 200
    app.send(subscription, "ice", ueId=car.ue_id)
    uri = car.receive()["message-reception-uri"]
    car.do("de-registration-info", car.me)

    assert car.post(tag("message-info", tag("result", "success")), uri).status_code == 200

    assert callback.wait_for(1) == ["SUCCESS"]


@pytest.mark.parametrize("ended", ["delivery", "subscription"])
def test_delivery_that_ends_while_a_v1ae_vehicle_takes_it_is_a_success(
    app, service, callback, subscription, new_xml_vehicle, ended
):
    car, arrived, release = new_xml_vehicle(), threading.Event(), threading.Event()
    car.receiver.answer = lambda request: arrived.set() or (release.wait(30) and car.report("success"))
    delivery = app.send(subscription, "ice", ueId=car.ue_id)
    assert arrived.wait(30)

    app.http.delete(delivery if ended == "delivery" else subscription)
    markers = app.subscribe(service, callback.uri)
    app.send(markers, "marker", ueId=unique("absent"))
    app.http.delete(markers)  # Its FAIL comes from the sweep that ends holds, which has then passed ours.
    callback.wait_for(1)
    release.set()

    assert callback.wait_for(2) == ["FAIL", "SUCCESS"]


@pytest.fixture
def principal(db):
    return Principal(create_client("app", "app")[0].pk, "app", [], [], False, 1, "", 0)


@pytest.fixture
def weeks_later(monkeypatch):
    def weeks_later():
        for chore in (housekeeping.expiry, housekeeping.purge):
            later = timezone.now() + timedelta(weeks=2)
            monkeypatch.setattr(timezone, "now", lambda later=later: later)
            chore.run()

    return weeks_later


def test_delivery_without_a_duration_is_purged_unless_it_was_promised_for_ever(principal, weeks_later):
    document = {"appSerId": "as-1", "serviceId": "37", "notifUri": "http://127.0.0.1/"}
    subscription = services.subscribe(principal, document)
    services.deliver_downlink(principal, str(subscription.pk), lambda: {"ueId": "car", "payload": "AQID"})
    earlier = deliveries.draft(DownlinkMessageDelivery, subscription, {"payload": ""}, address="ue:car")
    deliveries.hold(earlier)

    weeks_later()

    assert [(each.pk, each.state) for each in Delivery.objects.all()] == [(earlier.pk, "active")]


def test_outdated_announcements_of_a_living_group_are_purged(principal, weeks_later):
    document = {"groupId": "convoy", "leaderId": "a", "definition": "x", "notifUri": "http://127.0.0.1/"}
    dynamic_group.configure(principal, document)
    for joins in (True, False):
        dynamic_group.change_members("convoy", [("b", joins)], "b".__eq__)

    weeks_later()

    assert list(Delivery.objects.values_list("address", "held")) == [("ue:a", True)]
