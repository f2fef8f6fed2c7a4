"""An uplink's msgId: a repeat is forwarded once, and its vehicle learns of a loss."""

import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connection
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Device
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox.models import Notification
from apps.core.runtime.background import housekeeping
from apps.vae.message_delivery.models import Subscription, UplinkId
from apps.vae.message_delivery.uplinks import Uplink, deliver_uplinks
from tests.support.listener import WEBSOCKET
from tests.support.parties import b64, unique
from tests.support.server import VAE, clean_environment
from tests.support.waiting import eventually

ACCEPTS = {"accepts": ["undelivered", "a type of a later release"]}


@pytest.fixture
def new_vehicle(connect, service):
    return lambda ue_id=None, **options: connect(ue_id, **options).register(service, **ACCEPTS)


@pytest.fixture
def marker(app, new_receiver):
    """Has one more uplink of a vehicle refused. What it is told next shows that nothing else was due."""

    def marker(vehicle):
        service, refusing = unique("service"), new_receiver()
        refusing.answer = lambda request: 400
        app.subscribe(service, refusing.uri)
        vehicle.uplink(service, "x", msgId="marker")
        return vehicle.receive()["msgId"]

    return marker


def hold_request(callback):
    """The next request is answered with 204 once the second event is set."""
    arrived, release = threading.Event(), threading.Event()
    callback.answer = lambda request: arrived.set() or (release.wait(30) and 204)
    return arrived, release


def test_repeat_is_acknowledged_again_and_forwarded_once(service, callback, subscription, new_vehicle):
    vehicle, other = new_vehicle(), new_vehicle()
    assert vehicle.uplink(service, "a", msgId="1")["type"] == "ack"
    again = new_vehicle(vehicle.ue_id)

    assert again.uplink(service, "a", msgId="1")["type"] == "ack"

    again.uplink(service, "marker")
    assert callback.texts(2) == ["a", "marker"]
    other.uplink(service, "its own", msgId="1")
    assert callback.texts(3)[2] == "its own"


def test_repeat_is_acknowledged_after_the_subscriber_has_gone(app, service, callback, subscription, vehicle):
    vehicle.uplink(service, "a", msgId="1")
    callback.wait_for(1)
    app.http.delete(subscription)

    assert vehicle.uplink(service, "a", msgId="1")["type"] == "ack"


def test_uplink_that_got_an_error_may_be_sent_again(app, service, callback, vehicle):
    assert vehicle.uplink(service, "a", msgId="1")["problem"]["status"] == 404
    app.subscribe(service, callback.uri)

    vehicle.uplink(service, "a", msgId="1")

    assert callback.texts(1) == ["a"]


def test_another_message_under_a_used_id_is_refused(service, subscription, vehicle):
    vehicle.uplink(service, "a", msgId="1")

    problem = vehicle.uplink(service, "b", msgId="1")["problem"]

    assert (problem["status"], problem["invalidParams"][0]["param"]) == (409, "/msgId")


def test_vehicle_is_told_once_however_many_subscribers_refuse(
    server, app, service, callback, new_receiver, vehicle, marker
):
    refusing = new_receiver()
    refusing.answer = lambda request: 400
    for uri in (callback.uri, f"{refusing.uri}/1", f"{refusing.uri}/2"):
        app.subscribe(service, uri)
    waiting = app.subscribe(service, callback.uri, **WEBSOCKET)
    vehicle.uplink(service, "without an id")
    vehicle.uplink(service, "a", msgId="ü-1")

    told = vehicle.receive()
    app.http.delete(waiting)

    assert told == {"type": "undelivered", "id": told["id"], "msgId": "ü-1", "problem": told["problem"]}
    assert (told["problem"]["status"], "HTTP 400" in told["problem"]["detail"]) == (502, True)
    assert "127.0.0.1" not in str(told)
    assert marker(vehicle) == "marker"


@pytest.mark.parametrize("how", ["deleted", "revoked", "client disabled", "cancelled"])
def test_vehicle_is_told_of_a_cancelled_uplink(
    server, app, operator, service, callback, subscription, vehicle, how
):
    callback.answer = lambda request: 503
    vehicle.uplink(service, "a", msgId="1")
    callback.wait_for_requests(1)

    if how == "deleted":
        app.http.delete(subscription)
    elif how == "revoked":
        operator.revoke("message_delivery.Subscription", subscription)
    elif how == "client disabled":
        operator.act("clients.Client", "disable", app.pk)
    else:
        [row] = server.rows("outbox.Notification", "pk", client=app.pk)
        operator.act("outbox.Notification", "cancel", row["pk"])

    told = vehicle.receive()
    assert (told["msgId"], told["problem"]["status"]) == ("1", 410)


def test_request_that_succeeds_after_its_subscription_ended_is_no_loss(
    server, app, service, callback, subscription, vehicle, marker
):
    arrived, release = hold_request(callback)
    vehicle.uplink(service, "a", msgId="1")
    assert arrived.wait(30)

    app.http.delete(subscription)

    assert marker(vehicle) == "marker"
    release.set()
    server.wait_for("outbox.Notification", client=app.pk, state="sent")
    assert len(server.rows("devices.Delivery", "pk", address=f"ue:{vehicle.ue_id}")) == 1


def test_word_is_held_until_the_vehicle_has_answered_it(
    server, app, service, callback, vehicle, new_vehicle, marker
):
    waiting = app.subscribe(service, callback.uri, **WEBSOCKET)
    vehicle.uplink(service, "a", msgId="1")
    vehicle.close()
    app.http.delete(waiting)
    server.wait_for("devices.Delivery", address=f"ue:{vehicle.ue_id}")

    unanswered = new_vehicle(vehicle.ue_id).receive(ack=False)

    assert (unanswered["msgId"], new_vehicle(vehicle.ue_id).receive()) == ("1", unanswered)
    server.wait_for("devices.Delivery", address=f"ue:{vehicle.ue_id}", result="SUCCESS")
    assert marker(new_vehicle(vehicle.ue_id)) == "marker"


def test_vehicle_that_does_not_accept_the_frame_never_gets_it(
    server, app, service, callback, subscription, vehicle
):
    vehicle.register(service)
    callback.answer = lambda request: 400
    for number in range(70):  # More than its window.
        vehicle.uplink(service, "a", msgId=str(number))

    refused = {"address": f"ue:{vehicle.ue_id}", "result": "FAIL", "reason__contains": "accepts"}
    eventually(lambda: len(server.rows("devices.Delivery", "pk", **refused)) == 70)

    app.send(subscription, "marker", ueId=vehicle.ue_id)
    assert vehicle.texts() == ["marker"]


def test_trace_shows_what_the_vehicle_was_told(operator, service, callback, subscription, vehicle):
    callback.answer, msg_id = (lambda request: 400), unique("msg")
    vehicle.uplink(service, "a", msgId=msg_id)
    vehicle.receive()

    page = operator.read("trace/", q=vehicle.ue_id)

    assert f"Undelivered to ue {vehicle.ue_id}" in page
    assert f"Its uplink {msg_id} was lost: A subscriber did not take it: HTTP 400" in page


@pytest.mark.any_mode
def test_vae_vehicle_shows_which_line_was_lost(server, fleet, service, callback, subscription):
    callback.answer = lambda request: 400
    login = {f"VAE_{name.upper()}": value for name, value in fleet.credentials.items()}
    flags = ["--api", server.api, "--link", server.link, "--services", service]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    with subprocess.Popen(
        [*VAE, "vehicle", unique("car"), "--once", *flags], env=clean_environment(**login), **pipes
    ) as command:
        print("black ice", file=command.stdin, flush=True)
        server.wait_for("outbox.Notification", body__contains=service, state="failed", msg_id=None)
        [row] = server.rows("outbox.Notification", "subject", body__contains=service)
        server.wait_for("devices.Delivery", address=f"ue:{row['subject']}", result="SUCCESS")
        last = command.communicate(timeout=30)[0].splitlines()[-1]

    assert (last.startswith("not delivered:"), last.endswith("# black ice")) == (True, True)


@pytest.mark.own_server
class TestOtherProcesses:
    def test_repeat_is_known_to_another_link_and_after_a_restart(
        self, server, service, callback, subscription, vehicle, new_vehicle
    ):
        vehicle.uplink(service, "a", msgId="1")
        server.wait_for("outbox.Notification", state="sent")
        server.kill()

        elsewhere = new_vehicle(vehicle.ue_id, link=server.start_more("link,worker"))

        assert elsewhere.uplink(service, "a", msgId="1")["type"] == "ack"
        elsewhere.uplink(service, "marker")
        assert callback.texts(2) == ["a", "marker"]


@pytest.fixture
def subscriber(db):
    client, _ = create_client("app", "app")
    return Subscription.objects.create(client=client, service_id="37", data={"notifUri": "http://127.0.0.1/"})


def uplink(ue_id, msg_id, text="a"):
    return Uplink(ue_id, "37", b64(text), Whereabouts(), msg_id=msg_id)


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(st.tuples(*map(st.sampled_from, ["ab", ["", "1", "2"], "xy"])), max_size=6)))
def test_any_batches_forward_each_message_once_and_in_order(subscriber, batches):
    prefix, first, expected = unique("car"), {}, []
    for batch in batches:
        results = deliver_uplinks([uplink(prefix + ue, msg_id, text) for ue, msg_id, text in batch])
        for (ue, msg_id, text), result in zip(batch, results, strict=True):
            if not msg_id or (ue, msg_id) not in first:
                first[ue, msg_id] = text
                expected.append((prefix + ue, msg_id or None))
            assert (result and result.status) == (None if first[ue, msg_id] == text else 409)

    stored = Notification.objects.filter(subject__startswith=prefix).order_by("pk")
    assert list(stored.values_list("subject", "msg_id")) == expected


@pytest.mark.django_db(transaction=True)
def test_links_that_store_the_same_uplinks_at_once_forward_them_once(subscriber):
    batch, together = [uplink("car", str(number)) for number in range(300)], threading.Barrier(4)

    def link(step):
        together.wait()
        try:
            return deliver_uplinks(batch[::step])
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(link, [1, -1, 1, -1])) == [[None] * 300] * 4
    assert Notification.objects.count() == 300


def test_expired_uplink_is_reported_and_its_id_is_free_again(subscriber, settings):
    Device.objects.create(ue_id="car", client=create_client("fleet", "device")[0])
    settings.VAE_UPLINK_LIFETIME = -1
    assert deliver_uplinks([uplink("car", "1"), uplink("car", "old")]) == [None, None]
    settings.VAE_UPLINK_LIFETIME = 600
    assert deliver_uplinks([uplink("car", "1", "another")]) == [None]

    for chore in (housekeeping.expiry, housekeeping.expiry, housekeeping.purge):
        chore.run()

    told = [each.content for each in Delivery.objects.order_by("pk")]
    assert [(each["msgId"], each["problem"]["status"]) for each in told] == [("1", 504), ("old", 504)]
    assert Notification.objects.filter(ended_at=None).count() == 1
    assert list(UplinkId.objects.values_list("msg_id", flat=True)) == ["1"]
