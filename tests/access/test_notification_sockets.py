import base64

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.access.websocket.notifications import read_acknowledgement
from tests.support.listener import WEBSOCKET
from tests.support.markers import all_requests
from tests.support.parties import REQUIREMENTS, unique
from tests.support.waiting import ONE_STEP, eventually


@pytest.fixture
def subscription(app, service, callback):
    return app.subscribe(service, callback.uri, **WEBSOCKET)


def text(notification):
    return base64.b64decode(notification.body["payload"]).decode()


def test_notifications_wait_for_the_socket_and_are_numbered(
    server, service, callback, subscription, vehicle, listen
):
    for number in range(3):
        vehicle.uplink(service, number)

    socket = listen(subscription)
    vehicle.uplink(service, 3)

    received = [socket.receive() for _ in range(4)]
    assert [(each.number, text(each)) for each in received] == [(f"000{n + 1}", str(n)) for n in range(4)]
    vehicle.uplink(service, "marker")
    assert text(socket.receive()) == "marker"
    assert all_requests(server, callback) == []


def test_report_names_its_delivery(app, subscription, vehicle, listen):
    socket = listen(subscription)
    delivery = app.send(subscription, "x", ueId=vehicle.ue_id)
    vehicle.receive()

    report = socket.receive()

    assert (report.body, report.headers["Link"]) == ("SUCCESS", f'<{delivery}>; rel="related"')


def test_groups_and_requirements_notify_over_it(app, service, callback, configure, vehicle, listen):
    group, configuration = configure("leader", **WEBSOCKET)
    body = {"groupId": group, "serviceId": service, "appRequirement": {}, "notifUri": callback.uri}
    requirement = app.create(REQUIREMENTS, body | WEBSOCKET)
    vehicle.do("join", groupId=group)

    assert listen(configuration).receive().body["joinedUeIds"] == [vehicle.ue_id]
    assert listen(requirement).receive().body["result"] == "SUCCESSFUL"


def test_unacknowledged_one_comes_again_on_the_next_socket(service, subscription, vehicle, listen):
    first = listen(subscription)
    for name in ("acknowledged", "not acknowledged", "behind it"):
        vehicle.uplink(service, name)
    first.receive()
    unanswered = first.receive(status=None)

    second = listen(subscription)

    assert first.close_code() == 4409
    assert second.receive() == unanswered
    assert text(second.receive()) == "behind it"


def test_refusal_is_retried_under_a_new_number_or_ends_it(
    server, app, service, subscription, vehicle, listen
):
    socket = listen(subscription)
    vehicle.uplink(service, "a")

    busy, refused = socket.receive("503 Service Unavailable"), socket.receive("400 Bad Request")

    assert (text(busy), text(refused), busy.number != refused.number) == ("a", "a", True)
    eventually(lambda: server.rows("outbox.Notification", "pk", client=app.pk, state="failed"))


def test_revoked_token_and_unreadable_acknowledgement_close_it(app, subscription, listen):
    socket = listen(subscription)
    socket.socket.send(b"thanks")
    assert socket.close_code() == 1007

    token = app.new_token()
    socket = listen(subscription, token)
    app.oauth("revoke", token=token)
    assert socket.close_code() == 4401


def test_update_keeps_the_uri_or_returns_to_http(app, service, callback, subscription, vehicle, listen):
    stored, socket = app.http.get(subscription).json(), listen(subscription)
    vehicle.uplink(service, "waiting")
    socket.receive(status=None)

    assert app.http.put(subscription, json=stored).json() == app.patch(subscription, {}).json() == stored
    assert app.http.put(subscription, json=stored | WEBSOCKET).json()["cause"] == "MODIFICATION_NOT_ALLOWED"
    del stored["websockNotifConfig"]
    app.http.put(subscription, json=stored)

    assert socket.close_code() == 4404
    assert callback.texts(1) == ["waiting"]


def test_update_can_move_waiting_notifications_to_a_socket(app, service, callback, vehicle, listen):
    subscription = app.subscribe(service, callback.uri)
    callback.answer = lambda request: 503
    vehicle.uplink(service, "waiting")

    app.http.put(subscription, json=app.http.get(subscription).json() | WEBSOCKET)

    assert text(listen(subscription).receive()) == "waiting"


def test_reports_owed_after_the_end_go_to_the_notif_uri(app, callback, subscription):
    app.http.delete(app.send(subscription, "its report waits for the socket", ueId=unique("car")))
    app.send(subscription, "still held", ueId=unique("car"))

    app.http.delete(subscription)

    assert callback.wait_for(2) == ["FAIL", "FAIL"]


@given(st.integers(0, 9999), st.integers(0, 6), st.integers(200, 599), st.binary())
def test_acknowledgement_is_read_with_any_padding_and_body(number, width, status, body):
    number_read, answer = read_acknowledgement(
        f"3GPP-WS-Notif-Seq: {number:0{width}}\r\n{status} X\r\n\r\n".encode() + body
    )

    assert (number_read, answer.status) == (number, status)


@pytest.mark.own_server(VAE_NOTIFY_TIMEOUT=ONE_STEP)
class TestTwoLinks:
    def test_silence_brings_it_again_under_the_same_number(self, service, subscription, vehicle, listen):
        socket = listen(subscription)
        vehicle.uplink(service, "a")

        assert socket.receive(status=None) == socket.receive()

    def test_none_is_lost_when_the_socket_moves_between_links(
        self, server, app, service, subscription, vehicle, listen
    ):
        links = [server.link, server.start_more("link")]
        for number in range(60):
            vehicle.uplink(service, number)
        received = {}

        for turn in range(6):
            socket = listen(subscription, link=links[turn % 2])
            while len(received) < 10 * (turn + 1):
                notification = socket.receive(status=None)
                assert received.setdefault(notification.number, text(notification)) == text(notification)
                if len(received) < 10 * (turn + 1):  # The last one on each socket stays unanswered.
                    socket.answer(notification.number)
            if turn % 3 == 0:
                socket.close()

        assert list(received.values()) == [str(number) for number in range(60)]

    def test_two_links_forward_to_a_v1ae_vehicle_once(
        self, server, app, subscription, new_xml_vehicle, assert_no_downlink
    ):
        if not server.others:
            server.start_more("link")
        vehicle = new_xml_vehicle()

        for number in range(20):
            app.send(subscription, number, ueId=vehicle.ue_id)

        assert vehicle.texts(20) == [str(number) for number in range(20)]
        assert_no_downlink(vehicle)
        assert len(all_requests(server, vehicle.receiver)) == 21
