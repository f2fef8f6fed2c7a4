"""One client cannot fill the disk, and one that is at a limit harms no other."""

import pytest
from django.core.management import CommandError, call_command
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.core.clients import limits
from apps.core.clients.services import create_client
from tests.support.listener import WEBSOCKET, Listener
from tests.support.messaging import REGISTRATIONS, TOPICS, Application, message, to, ue
from tests.support.parties import CONFIGURATIONS, DISTRIBUTIONS, REQUIREMENTS, SUBSCRIPTIONS, b64, unique
from tests.support.waiting import eventually
from tests.vae.file_distribution.conftest import CONTENT, circle, entry


def refusal(response):
    return response.status_code, response.json()["detail"]


def test_every_kind_of_resource_counts_and_deleting_makes_room(new_client, callback, service, origin, here):
    app = new_client("app", "--max-resources", "1")
    notified = {"notifUri": callback.uri, "serviceId": service}
    files = {
        "fileLists": [entry(origin.uri)],
        "geoArea": circle(*here, 9),
        "maxBitrate": "1 Gbps",
        "maxDelay": 5,
    }
    lists = {"oriAddr": to("AS", "a"), "destAddr": to("AS", "b"), "notificationURI": callback.uri}
    bodies = {
        SUBSCRIPTIONS: notified | {"appSerId": "as-1"},
        CONFIGURATIONS: notified | {"groupId": unique("group"), "definition": "x", "leaderId": unique("car")},
        REQUIREMENTS: notified | {"ueId": unique("car"), "appRequirement": {}},
        DISTRIBUTIONS: files,
        f"{TOPICS}/topiclist-subscriptions": lists,
        REGISTRATIONS: {"asSvcId": unique("as")},
    }
    full = (403, "This client has reached its limit of 1 live resources (VAE_MAX_RESOURCES).")
    billing = Application(app, callback)

    assert [refusal(app.http.post(path, json=body)) for path, body in bodies.items()] == [full] * 6
    assert refusal(billing.topics("subscription", unique("topic"))) == full
    assert Application(app, callback, billing.name).uri == billing.uri  # A renewal needs no room.
    app.http.delete(billing.uri)
    for path, body in bodies.items():
        assert app.http.delete(app.create(path, body)).status_code == 204


def test_held_deliveries_are_limited_until_one_is_delivered(
    new_client, app, subscription, callback, service, new_vehicle, vehicle, operator
):
    small, absent = new_client("app", "--max-deliveries", "3"), unique("car")
    own, billing = small.subscribe(service, callback.uri), Application(small, callback)
    for number in range(3):
        small.send(own, number, ueId=absent)

    refused = small.http.post(f"{own}/message-deliveries", json={"ueId": absent, "payload": "AQID"})

    full = (429, "This client has reached its limit of 3 held deliveries (VAE_MAX_DELIVERIES).")
    assert (refusal(refused), refused.headers["Retry-After"]) == (full, "30")
    assert refusal(billing.post("as-message", message(ue(vehicle)))) == full
    assert "3 of 3 held deliveries" in operator.read(f"clients/client/{small.pk}/change/")
    app.send(subscription, "another client's", ueId=vehicle.ue_id)
    assert vehicle.texts() == ["another client's"]
    late = new_vehicle(absent)
    assert late.texts(3) == ["0", "1", "2"]
    callback.wait_for(4)
    small.send(own, "again", ueId=absent)
    assert late.texts() == ["again"]


@pytest.fixture
def deaf(new_client, callback, service):
    """A client whose notifications wait for a socket that is not open."""
    deaf = new_client("app", "--max-notifications", "2")
    deaf.subscription = deaf.subscribe(service, callback.uri, **WEBSOCKET)
    return deaf


def test_uplinks_for_a_full_subscriber_are_refused_until_it_has_read_its_own(deaf, vehicle, service, closing):
    assert [vehicle.uplink(service, text)["type"] for text in "ab"] == ["ack"] * 2

    problem = vehicle.uplink(service, "c", msgId="c")["problem"]

    full = "has reached its limit of 2 waiting notifications (VAE_MAX_NOTIFICATIONS)."
    assert (problem["status"], problem["detail"]) == (429, f"Not forwarded: its subscriber {full}")
    downlink = deaf.http.post(
        f"{deaf.subscription}/message-deliveries", json={"ueId": "x", "payload": "AQID"}
    )
    assert refusal(downlink) == (429, f"This client {full}")
    uri = deaf.http.get(deaf.subscription).json()["websockNotifConfig"]["websocketUri"]
    socket = closing(Listener(uri, deaf.token))
    assert [socket.receive().body["payload"] for _ in "ab"] == [b64("a"), b64("b")]
    eventually(lambda: vehicle.uplink(service, "c", msgId="c")["type"] == "ack")
    assert socket.receive().body["payload"] == b64("c")


def test_full_subscriber_does_not_hold_up_another_and_the_vehicle_is_told(
    server, operator, deaf, subscription, callback, connect, service
):
    vehicle = connect().register(service, accepts=["undelivered"])

    assert [vehicle.uplink(service, text, msgId=text)["type"] for text in "abc"] == ["ack"] * 3

    assert callback.texts(3) == ["a", "b", "c"]
    frame = vehicle.receive()
    assert (frame["msgId"], "too many notifications" in frame["problem"]["detail"]) == ("c", True)
    [missed] = server.rows("outbox.Notification", "pk", "body", client=deaf.pk, state="failed")
    operator.act("outbox.Notification", "replay", missed["pk"])
    assert server.rows("outbox.Notification", "state", "body", pk=missed["pk"]) == [
        {"state": "failed", "body": ""}
    ]


def test_message_for_a_full_application_server_fails_with_the_cause(new_client, new_receiver, billing):
    receiver = new_receiver()
    receiver.answer = lambda request: 503
    full = Application(new_client("app", "--max-notifications", "1"), receiver)

    answers = [billing.send(full.address) for _ in range(2)]

    assert [answer.get("status") for answer in answers] == [None, "DELY_FAILED"]
    assert "VAE_MAX_NOTIFICATIONS" in answers[1]["failureCause"]
    full.http.delete(full.uri)


def test_devices_are_limited_and_known_ones_still_connect(new_client, connect, service):
    fleet = new_client("device", "--max-devices", "1")
    first = connect(token=fleet.token).register(service)

    answer = connect(token=fleet.token).ask("register", ueId=unique("car"))

    assert answer["problem"]["detail"] == "This client has reached its limit of 1 devices (VAE_MAX_DEVICES)."
    connect(first.ue_id, fleet.token).register(service)


class TestFiles:
    @pytest.fixture
    def app(self, new_client):
        return new_client("app", "--max-file-bytes", str(len(CONTENT) * 3 // 2))

    def test_file_beyond_the_limit_is_refused_or_waits_for_room(self, app, distribute, shows):
        first = distribute()
        shows(first, "PREPARED")

        with pytest.raises(
            AssertionError, match=r'"status":403.*450000 bytes of stored files \(VAE_MAX_FILE_BYTES'
        ):
            distribute({"fileSize": len(CONTENT)})
        undeclared = distribute()
        assert shows(undeclared, "VAE_MAX_FILE_BYTES", "fileProblem")["fileStatus"] == "PENDING"
        app.http.delete(first)
        shows(undeclared, "PREPARED")

    def test_new_version_takes_the_place_of_the_old(self, origin, distribute, shows):
        uri = distribute({"keepUpdateInterval": 1})
        shows(uri, "PREPARED")

        origin.answer = lambda request: (200, {}, CONTENT + b"more")

        eventually(lambda: shows(uri, "")["fileSize"] == len(CONTENT) + 4)


@pytest.fixture
def counted(db, monkeypatch):
    """Makes the limits of several processes over one stored number."""
    monkeypatch.setattr(limits, "REST_PER_ROW", 0)
    monkeypatch.setattr(limits, "RECOUNT", 600)

    def counted(most, processes):
        client_id = create_client("app", "app", max_deliveries=most)[0].pk
        table = {"rows": 0, "counts": 0}

        def count(_):
            table["counts"] += 1
            return table["rows"]

        own = [limits.Limit("max_deliveries", count) for _ in range(processes)]

        def store(process, wanted):
            table["rows"] += own[process].grant(client_id, wanted)

        return table, store

    return counted


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
@given(st.integers(0, 3000), st.lists(st.integers(1, 400), max_size=30))
def test_one_process_fills_the_limit_exactly(counted, most, batches):
    table, store = counted(most, 1)

    for wanted in batches:
        store(0, wanted)

    assert table["rows"] == min(most, sum(batches))


def test_processes_seldom_count_and_stay_near_the_limit(counted):
    table, store = counted(100_000, 4)

    for turn in range(100_000):
        store(turn % 4, 1)

    assert 99_600 <= table["rows"] <= 100_400
    assert table["counts"] < 100


@pytest.mark.parametrize("value", ["1G", "-1", "", "1e6"])
def test_limit_that_is_no_number_is_refused(value):
    with pytest.raises(CommandError, match="whole number"):
        call_command("addclient", "x", "--role", "app", f"--max-file-bytes={value}")
