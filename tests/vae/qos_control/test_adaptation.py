"""A link is slow here while a relay holds back what its vehicle sends."""

import contextlib
import json
from datetime import UTC, datetime, timedelta

import pytest

from apps.vae.qos_control import measuring, proposals, services
from apps.vae.qos_control.models import WatchedLink
from tests.support.configurations import FRAMES, QOS, content, id_of, until
from tests.support.markers import all_requests
from tests.support.mosquitto import Mosquitto, MqttDevice
from tests.support.parties import unique
from tests.support.relay import Relay
from tests.support.waiting import eventually

# A busy machine stays at the top, and a held link has one level for as long as a test takes.
live = pytest.mark.own_server("with_broker", VAE_QOS_PATIENCE=1, VAE_QOS_LOA="5=6000,4=0,3=0,2=600000,1=0")
NONE, PARTIAL, FULL = "0_NO_AUTOMATION", "2_PARTIAL_AUTOMATION", "5_FULL_AUTOMATION"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with contextlib.closing(Mosquitto(tmp_path_factory.mktemp("broker"))) as broker:
        yield broker


@pytest.fixture(scope="module")
def with_broker(broker):
    return {"VAE_MQTT_URL": broker.url}


@pytest.fixture
def relay(server, closing):
    return closing(Relay(server.link))


@pytest.fixture
def watch(server, create, callback):
    def watch(*vehicles, answer=None, **target):
        def reply(request):
            return (200, {}, json.dumps(answer).encode()) if answer and "adapt" in request.path else 204

        callback.answer = reply
        uri = create(QOS, {"subscTarget": target, "notifUri": f"{callback.uri}/?key=1"})
        for each in vehicles:
            server.wait_for("qos_control.WatchedLink", subscription=id_of(uri), ue_id=each.ue_id)
        return uri

    return watch


def proposed(callback):
    bodies = [each.body for each in callback.accepted if each.path == "/notify/req-qos-adapt?key=1"]
    reports = [report for body in bodies for report in body["adaptReports"]]
    return sorted((ue_id, each["qosChangeInfo"]["loa"]) for each in reports for ue_id in each["ueIdsList"])


def changes(callback):
    return [each.body for each in callback.accepted if each.path == "/notify/qos-change?key=1"]


def has_priority(server, vehicle):
    return bool(server.rows("devices.Precedence", "pk", address=f"ue:{vehicle.ue_id}"))


@live
class TestLive:
    def test_accepted_vehicle_alone_is_adapted_and_recovery_undoes_it(
        self, server, watch, relay, new_car, service, callback
    ):
        chosen, other, fine = new_car(link=relay.url), new_car(link=relay.url), new_car()
        answer = {"result": "POSITIVE", "adaptFeedbacks": [{"ueIdsList": [chosen.ue_id, fine.ue_id]}]}
        uri = watch(chosen, other, fine, answer=answer, serviceId=service)

        relay.inward.clear()

        named = {"type": "adaptation", "configId": id_of(uri), "serviceId": service}
        assert content(chosen.receive()) == named | {"loa": PARTIAL, "active": True}
        change = {
            "subscriptionId": id_of(uri),
            "reports": [{"ueIdsList": [chosen.ue_id], "serviceId": service}],
        }
        assert eventually(lambda: changes(callback)) == [change]
        eventually(lambda: proposed(callback) == sorted([(chosen.ue_id, PARTIAL), (other.ue_id, PARTIAL)]))
        assert [has_priority(server, each) for each in (chosen, other, fine)] == [True, False, False]

        relay.inward.set()

        assert chosen.receive().items() >= {"loa": FULL, "active": False}.items()
        eventually(lambda: changes(callback) == [change, change] and len(proposed(callback)) == 4)
        assert not has_priority(server, chosen)
        assert other.round_trip().pushed == fine.round_trip().pushed == []

    @pytest.mark.parametrize("answer", [{"result": "NEGATIVE"}, None, {"result": "yes"}])
    def test_without_positive_nothing_follows(
        self, server, watch, car, new_car, callback, answer, assert_no_downlink
    ):
        watch(car, answer=answer, ueId=car.ue_id)

        car.close()
        eventually(lambda: proposed(callback) == [(car.ue_id, NONE)])
        back = new_car(car.ue_id)

        eventually(lambda: proposed(callback) == [(car.ue_id, NONE), (car.ue_id, FULL)])
        assert len(all_requests(server, callback)) == 2
        assert_no_downlink(back)

    def test_priority_without_a_service_is_for_the_clients_own_messages_until_the_end(
        self, server, app, new_client, operator, watch, car, new_car, callback, new_receiver, service
    ):
        group = operator.set_group(unique("group"), [car.ue_id, unique("never there")])
        uri = watch(car, answer={"result": "POSITIVE"}, groupId=group)
        car.close()
        eventually(lambda: changes(callback))
        for sender, text in ((new_client("app"), "another's"), (app, "own")):
            sender.send(sender.subscribe(service, new_receiver().uri), text, ueId=car.ue_id)

        app.http.delete(uri)

        assert not has_priority(server, car)
        assert proposed(callback) == [(car.ue_id, NONE)]
        back = new_car(car.ue_id)
        assert (back.texts(2), back.receive()["active"]) == (["own", "another's"], False)

    def test_another_target_releases_the_first(self, server, app, watch, car, callback):
        uri = watch(car, answer={"result": "POSITIVE"}, ueId=car.ue_id)
        car.close()
        eventually(lambda: changes(callback))

        app.patch(uri, {"subscTarget": {"serviceId": unique("service")}})

        eventually(lambda: len(changes(callback)) == 2)
        assert not has_priority(server, car)
        assert server.rows("qos_control.WatchedLink", "pk", ue_id=car.ue_id) == []

    def test_over_mqtt_only_a_vehicle_that_knows_the_api_is_pinged(
        self, broker, watch, closing, service, callback
    ):
        knowing, released = (closing(MqttDevice(broker)) for _ in range(2))
        knowing.register(service, accepts=FRAMES)
        released.register(service)
        watch(knowing, released, answer={"result": "POSITIVE"}, serviceId=service)

        assert knowing.receive().items() >= {"loa": PARTIAL, "active": True}.items()
        knowing.answers_pings = True

        assert knowing.receive().items() >= {"loa": FULL, "active": False}.items()
        assert {ue_id for ue_id, _ in proposed(callback)} == {knowing.ue_id}
        assert not released.round_trip().pinged.is_set()

    def test_adaptation_on_another_link_process_outlasts_a_crash(
        self, server, watch, new_car, closing, callback
    ):
        relay = closing(Relay(server.start_more("link")))
        car = new_car(link=relay.url)
        watch(car, answer={"result": "POSITIVE"}, ueId=car.ue_id)
        relay.inward.clear()
        assert car.receive()["loa"] == PARTIAL
        server.wait_for("outbox.Notification", url__startswith=callback.root, kind="QoS change", state="sent")

        server.others[-1].popen.kill()
        server.kill()
        server.start()

        back = new_car(car.ue_id)
        assert until(back, active=False)["loa"] == FULL
        eventually(lambda: len(changes(callback)) == 2)
        assert not has_priority(server, car)


@pytest.mark.any_mode
@pytest.mark.parametrize(("seconds", "level"), [(0.1, 5), (0.101, 4), (0.5, 2), (2, 1), (2.1, 0)])
def test_default_levels(seconds, level):
    assert measuring.level_for(seconds) == level


@pytest.mark.any_mode
@pytest.mark.parametrize(
    ("levels", "reports"),
    [("222225555555", []), ("232323", [3]), ("4444440000005555555", [4, 0, 5]), ("4444445353535353", [4])],
)
def test_only_a_change_that_has_lasted_5_s_in_one_direction_is_reported(levels, reports):
    link, start = WatchedLink(), datetime.now(UTC)

    told = [
        link.reported
        for second, level in enumerate(levels)
        if services._follow(link, int(level), start + timedelta(seconds=second))
    ]

    assert told == reports


@pytest.mark.any_mode
@pytest.mark.parametrize("root", ["http://as", "http://as/"])
def test_suffix_needs_no_path(root):
    assert proposals.url(root, "qos-change") == "http://as/qos-change"
