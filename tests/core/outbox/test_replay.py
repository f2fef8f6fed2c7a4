"""Failures are seen and sent again, through a live server."""

import pytest

from apps.core.outbox.health import NOT_CONNECTED
from tests.support.listener import WEBSOCKET
from tests.support.messaging import REGISTRATIONS, Application, report_on, ue
from tests.support.parties import b64, unique
from tests.support.waiting import eventually


@pytest.fixture
def failed(server, app):
    """Waits until so many of the client's notifications have failed."""

    def failed(count):
        def rows():
            return server.rows("outbox.Notification", "pk", "receiver", client=app.pk, state="failed")

        eventually(lambda: len(rows()) == count)
        return rows()

    return failed


@pytest.fixture
def is_failing(operator, app):
    return lambda fault: (
        fault in operator.read("outbox/receiver/", health="failing", client__id__exact=app.pk)
    )


def test_socket_that_is_gone_shows_and_its_failures_are_replayed(
    operator, app, service, callback, vehicle, listen, failed, is_failing
):
    subscription = app.subscribe(service, callback.uri, **WEBSOCKET)
    vehicle.uplink(service, "a")
    eventually(lambda: is_failing(NOT_CONNECTED))
    listener = listen(subscription)
    listener.receive("400 Bad Request")
    [row] = failed(1)
    assert is_failing("HTTP 400")

    operator.act("outbox.Receiver", "replay_failures", row["receiver"])

    assert listener.receive().body["payload"] == b64("a")
    eventually(lambda: not is_failing("HTTP 400"))


def test_send_again_follows_the_client_to_its_socket(
    operator, app, service, callback, vehicle, listen, failed
):
    subscription = app.subscribe(service, callback.uri, suppFeat="3")
    callback.script(400)
    vehicle.uplink(service, "a")
    [row] = failed(1)
    assert app.http.put(subscription, json=app.http.get(subscription).json() | WEBSOCKET).is_success

    operator.act("outbox.Notification", "replay", row["pk"])

    assert listen(subscription).receive().body["payload"] == b64("a")
    assert len(callback.requests) == 1


def test_messages_and_reports_reach_a_mended_application_server(
    operator, app, new_receiver, callback, vehicle, failed
):
    billing, mended = Application(app, callback), new_receiver()
    callback.answer = lambda request: 400
    billing.send(ue(vehicle), delivStReqInd=True)
    vehicle.do("report", **report_on(vehicle.receive()))
    vehicle.do("message", destAddr=billing.address, msgId=unique("msg"), payload="reading", stoAndFwInd=False)
    rows = failed(2)
    assert app.http.post(REGISTRATIONS, json={"asSvcId": billing.name, "targetUri": mended.uri}).is_success

    page = operator.act("outbox.Receiver", "replay_failures", rows[0]["receiver"])

    assert "Queued 2 again" in page.text
    arrived = {body.get("payload") or body["delivSt"] for body in mended.wait_for(2)}
    assert arrived == {"reading", "REPT_DELY_SUCCESS"}


def test_message_is_not_replayed_to_a_withdrawn_target(operator, app, callback, vehicle, failed):
    billing = Application(app, callback)
    callback.script(400)
    vehicle.do("message", destAddr=billing.address, msgId=unique("msg"), payload="reading", stoAndFwInd=False)
    [row] = failed(1)
    assert app.http.post(REGISTRATIONS, json={"asSvcId": billing.name}).is_success

    page = operator.act("outbox.Notification", "replay", row["pk"])

    assert "its recipient has left" in page.text


def test_remote_that_refuses_a_call_is_failing(server, vehicle, service, callback, add_remote):
    callback.answer = lambda request: 403
    name = add_remote("vae-peer", callback.root)

    vehicle.ask("discover", geoId=unique("area"), serviceId=service)

    server.wait_for("outbox.Remote", name=name, last_error="HTTP 403 Forbidden")
