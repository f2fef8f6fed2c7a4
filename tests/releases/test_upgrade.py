"""Data that a release stored opens whole, and is then delivered. scenario.py shows what the data is."""

import hashlib
import html
import json
import os
import re
import time

import httpx
import pytest
from standardwebhooks import Webhook

from apps.core import payloads
from tests.releases.databases import Database, losses
from tests.releases.matching import arrived, as_in, assert_same
from tests.releases.recordings import RELEASES
from tests.releases.samples import CONFIGURED, CONTENT, RELAYED, SCHOOL, its_denm, numbered_area, segment
from tests.releases.upgraded import BILLING, LAST_PURGED, Upgraded
from tests.support.configurations import FRAMES, until
from tests.support.listener import Listener
from tests.support.messaging import SUCCESS, message, report_on, to, ue
from tests.support.parties import Operator, b64
from tests.support.v1ae import tag
from tests.support.waiting import eventually
from tests.vae.its_client.fleet import retained

# The `table.column`s that a migration changes on purpose. Each needs a test here of what it became.
CONVERTED = ()


@pytest.fixture(scope="module", params=RELEASES)
def site(request, tmp_path_factory):
    with Upgraded() as site:
        site.open(tmp_path_factory.mktemp(request.param), os.environ)
        site.restore(request.param)
        site.migrate()
        site.start()
        yield site
    assert "Traceback" not in site.server.log.read_text()


@pytest.fixture(scope="module")
def car(site):
    return site.come_back("car-1", maxSegmentSize=64)


@pytest.fixture
def since_v2(site):
    if site.release == "v1":
        pytest.skip("v1 has no such data")


class TestData:
    def test_every_row_and_column_is_kept(self, site):
        assert sum(map(len, site.rows_before.values())) > 500
        assert list(losses(site.rows_before, site.rows_after, CONVERTED)) == []

    def test_no_frame_id_is_given_out_again(self, site):
        """A vehicle would take it for a repeat. SQLite forgets the last id when Django rebuilds a table."""
        site.send("new", ueId="car-7")

        assert site.database.query("SELECT max(id) FROM devices_delivery")[0][0] > LAST_PURGED

    def test_the_schema_is_that_of_a_new_installation(self, site, template):
        assert site.database.schema() == Database.of(template).schema()

    def test_every_resource_reads_as_it_did(self, site):
        answers = {
            name: {"status": each.status_code, "body": each.json()} for name, each in site.answers.items()
        }

        assert_same(site.facts["answers"], answers)

    def test_a_resource_stays_its_clients_own(self, site):
        uris = site.facts["release 16 subscription"], site.uris["subscription"]

        assert [site.client("release 16").get(uri).status_code for uri in uris] == [200, 404]

    def test_a_downlink_without_duration_keeps_its_life(self, site):
        """The answered ones are 30 days old. The one with a duration shows that the purge has run."""
        if site.release != "v1":
            pytest.skip("Only v1 stored downlinks without an end")
        purged = site.facts["old deliveries"]["answered with duration"]
        eventually(lambda: not site.database.query("SELECT 1 FROM devices_delivery WHERE id = ?", purged))

        for name in ("answered without duration", "held without duration"):
            answer = site.http.get(site.uris[name])
            assert (answer.status_code, "duration" in answer.json()) == (200, False)

    def test_resources_can_be_changed_and_deleted(self, site):
        uri, patch = site.uris["subscription in an area"], {"Content-Type": "application/merge-patch+json"}

        assert site.http.patch(uri, content='{"geoId": "CO-2"}', headers=patch).json()["geoId"] == "CO-2"
        spare = site.uris["spare registration"]
        statuses = [site.http.request(verb, spare).status_code for verb in ("GET", "DELETE", "GET")]
        assert statuses == [200, 204, 404]


class TestLogins:
    def test_each_client_gets_a_token_with_its_secret_unless_it_was_disabled(self, site):
        logins = {name: each["credentials"] for name, each in site.facts["clients"].items()}
        logins["rotated"] = logins["app"] | {"client_secret": site.facts["rotated"]["client_secret"]}

        with site.server.http() as http:
            answers = {
                name: http.post("/oauth2/token", data=login | {"grant_type": "client_credentials"})
                for name, login in logins.items()
            }

        assert [name for name, answer in answers.items() if answer.status_code != 200] == ["disabled"]

    def test_revoked_tokens_stay_revoked(self, site):
        for token in (site.facts["revoked token"], site.token("disabled")):
            assert site.client(token=token).get(site.uris["subscription"]).status_code == 401

    def test_capif_invokers_keep_their_resources_and_their_revocations(self, site):
        uri = site.facts["invoker's subscription"]

        statuses = {
            name: site.client(token=token).get(uri).status_code
            for name, token in site.facts["capif tokens"].items()
        }

        assert statuses == {"invoker": 200, "revoked invoker": 403}

    def test_console_users_log_in_with_their_roles(self, site):
        statuses = []
        for name, password in site.facts["users"].items():
            http = site.own(Operator(site.server, name, password).http)
            statuses.append([http.get(f"/admin/devices/group/{page}").status_code for page in ("", "add/")])

        assert statuses == [[200, 200], [200, 403]]

    def test_a_console_session_goes_on_and_opens_each_list_and_its_first_row(self, site):
        with site.server.http(cookies={"sessionid": site.facts["session"]}) as http:
            lists = set(re.findall(r'href="(/admin/\w+/\w+/)"', http.get("/admin/").text))
            pages = {path: http.get(path) for path in lists}
            rows = (re.search(rf'href="({path}[^"/]+/change/)', page.text) for path, page in pages.items())
            pages |= {row[1]: http.get(html.unescape(row[1])) for row in list(rows) if row}

        assert len(pages) > len(lists) > 20
        assert [path for path, page in pages.items() if page.status_code != 200] == []


class TestVehicles:
    def test_held_frames_of_every_type_arrive_under_their_ids(self, site, car):
        recorded = site.facts["frames"]["car-1"]

        assert {frame["type"] for frame in recorded} >= {"downlink", "group", "message", "report", "file"}
        assert_same(*({frame["id"]: frame for frame in frames} for frames in (recorded, car.frames)))

    def test_downlinks_keep_their_order(self, car):
        texts = [b64(text) for text in ("first", "second", "third")]

        assert [frame["payload"] for frame in car.frames if frame.get("payload") in texts] == texts

    @pytest.mark.parametrize("name", ["first", "to CO-2", "to the platoon"])
    def test_senders_learn_the_results(self, site, car, name):
        """The platoon's other member had answered before the upgrade."""
        assert site.result_of(site.uris[name]) == "SUCCESS"

    def test_what_was_answered_does_not_come_again(self, site):
        car = site.vehicle("car-4")
        site.send("marker", ueId="car-4")

        assert car.texts() == ["marker"]

    def test_a_downlink_without_duration_is_still_held(self, site):
        assert_same(site.facts["frames"]["car-3"], [site.vehicle("car-3").receive()])
        assert site.result_of(site.uris["held without duration"]) == "SUCCESS"

    def test_a_vehicle_that_two_clients_used_in_turn_is_open_to_both_until_the_last_comes(self, site):
        if site.release != "v1":
            pytest.skip("Only v1 let two clients use one ueId")
        for client in ("fleet", "other fleet"):
            car = site.vehicle("car-2", client)

            assert_same(site.facts["frames"]["car-2"], [car.receive(ack=False)])
        with pytest.raises(AssertionError, match="belongs to another client"):
            site.vehicle("car-2", "fleet")

    def test_an_identity_stays_its_owners(self, site, since_v2):
        with pytest.raises(AssertionError, match="belongs to another client"):
            site.vehicle("car-2", "fleet")

        assert_same(site.facts["frames"]["car-2"], [site.vehicle("car-2", "other fleet").receive()])

    def test_an_mqtt_vehicle_goes_on_without_registering(self, site):
        assert_same(site.facts["frames"]["car-5"], [site.mqtt_car.receive()])
        assert site.result_of(site.uris["over MQTT"]) == "SUCCESS"

    def test_a_v1ae_vehicle_goes_on_without_registering(self, site):
        assert site.result_of(site.uris["over V1-AE"]) == "SUCCESS"
        assert site.result_of(site.send("new", geoId="bridge-1")) == "SUCCESS"
        site.v1ae_car.do(
            "message-info", site.v1ae_car.me, tag("V2X-service-id", "37"), tag("payload", b64("xml"))
        )
        assert arrived(site.notified, payload=b64("xml"))["ueId"] == "xml-car"

    def test_the_old_download_address_serves_the_file_to_its_client_only(self, site):
        [frame] = [frame for frame in site.facts["frames"]["car-1"] if frame["type"] == "file"]

        own, other = (
            httpx.get(frame["url"], headers={"Authorization": f"Bearer {site.token(name)}"}, trust_env=False)
            for name in ("fleet", "other fleet")
        )

        assert (own.content, hashlib.sha256(own.content).hexdigest()) == (CONTENT, frame["sha256"])
        assert other.status_code == 403

    def test_a_file_that_was_not_fetched_yet_is_offered(self, site):
        frame = site.vehicle("new-car").move(10, 10).receive()

        assert frame["sha256"] == hashlib.sha256(CONTENT).hexdigest()


class TestNotifications:
    def waiting(self, site, scheme):
        found = [each for each in site.facts["notifications"] if each["url"].startswith(scheme)]
        assert found
        return found

    def test_they_arrive_under_their_webhook_ids_with_valid_signatures(self, site):
        def requests():
            return {
                request.headers["webhook-id"]: (receiver.root + request.path, request)
                for receiver in (site.notified, site.billing, site.xml_car)
                for request in receiver.accepted
            }

        waiting = self.waiting(site, "http:")
        eventually(lambda: {each["webhook-id"] for each in waiting} <= requests().keys())

        # The application server's secret was rotated, and the overlap goes on.
        secrets = site.facts["clients"]["app"]["signing secret"], site.facts["rotated"]["signing secret"]
        for each in waiting:
            url, request = requests()[each["webhook-id"]]
            assert (url, request.raw.decode()) == (each["url"], each["body"])
            assert each["related"] in request.headers.get("Link", "")
            for secret in secrets if url != site.xml_car.uri else ():  # A fleet is not told its secret.
                Webhook(secret).verify(request.raw, dict(request.headers))

    def test_uplinks_keep_their_order(self, site):
        texts = [b64(f"uplink {number}") for number in (1, 2, 3)]
        arrived(site.notified, payload=texts[-1])

        bodies = [request.body for request in site.notified.accepted if request.raw.startswith(b"{")]
        assert [body["payload"] for body in bodies if body.get("payload") in texts] == texts

    def test_uplinks_move_to_their_own_table_once_they_are_sent(self, site):
        query = "SELECT 1 FROM message_delivery_delivereduplink WHERE payload = ?"

        eventually(lambda: site.database.query(query, b"uplink 1"))

    def test_those_for_a_websocket_arrive_at_its_old_address(self, site):
        uri = site.facts["answers"]["socket"]["body"]["websockNotifConfig"]["websocketUri"]
        listener = site.own(Listener(uri, site.token("app")))

        bodies = [json.loads(each["body"]) for each in self.waiting(site, "socket:")]
        old = (body for body in iter(lambda: listener.receive().body, None) if body in bodies)
        assert [next(old) for _ in bodies] == bodies

    def test_those_for_a_gateway_a_peer_and_the_capif_core_arrive(self, site):
        def bodies():
            mocks = site.gateway, site.peer, site.core
            requests = [each for mock in mocks for each in list(mock.receiver.requests)]
            return {each.raw.decode() for each in requests if each.status < 300}

        waiting = {each["body"] for each in self.waiting(site, "remote:")}

        assert len(waiting) == (3 if site.release == "v1" else 2)  # The core's have a table of their own.
        eventually(lambda: waiting <= bodies())

    def test_an_invokers_call_is_logged_at_the_capif_core(self, site, since_v2):
        [call] = site.rows_before["capif_call"]
        entry = json.loads(call["entry"]) if isinstance(call["entry"], str) else call["entry"]

        def logged():
            requests = [each for each in list(site.core.receiver.requests) if each.path.endswith("/logs")]
            return [as_in(entry, log) for each in requests if each.status < 300 for log in each.body["logs"]]

        eventually(lambda: entry in logged())


class TestMsgin5g:
    def test_a_repeat_gets_the_same_answer_and_is_delivered_once(self, site):
        for name in ("repeated", "refused"):
            earlier = site.facts["messages"][name]
            assert_same(earlier["answer"], site.deliver(earlier["sent"]))
        site.deliver(segment(2, "after"))  # The marker, whose first half came before the upgrade.

        car = site.vehicle("car-6")
        assert [car.receive()["payload"] for _ in "ab"] == ["once", "before and after"]

    def test_a_report_on_an_old_message_reaches_its_sender(self, site, car):
        sent = site.facts["messages"]["stored"]["sent"]

        car.do("report", **report_on(sent | {"oriAddr": BILLING}))

        assert arrived(site.billing, msgId=sent["msgId"])["delivSt"] == SUCCESS

    def test_topic_subscribers_get_old_and_new_messages(self, site, car):
        site.vehicle("publisher").do("message", **message(to("TOPIC", "alerts"), "Thaw"))

        assert car.receive()["payload"] == "Thaw"
        for text in ("Ice ahead", "Thaw"):
            assert arrived(site.billing, payload=text)["destAddr"] == to("TOPIC", "alerts")

    def test_a_topic_list_subscriber_hears_of_a_new_topic(self, site):
        site.vehicle("follower").do("subscribe", msgTopic="new")

        assert arrived(site.billing, msgTopics=[{"msgTopic": "new", "updateStat": "CREATED"}])

    def test_a_waiting_sms_is_sent(self, site):
        assert site.smsc.wait_for("submit_sm", destination_addr="447700900002")[0]["text"] == "Throttled"

    def test_the_receipt_for_an_old_sms_becomes_a_report(self, site):
        sent = site.facts["sent SMS"]
        site.smsc.wait_for("bind_transceiver")

        receipt = f"id:{sent['smsc id']} sub:001 dlvrd:001 stat:DELIVRD err:000 text:"
        assert site.smsc.deliver(esm_class=4, source_addr="447700900001", text=receipt) == 0

        assert arrived(site.billing, msgId=sent["msgId"])["delivSt"] == SUCCESS

    def test_an_incoming_sms_is_joined_across_the_upgrade(self, site):
        site.smsc.wait_for("bind_transceiver")

        half = {"text": "half after", "udh": [5, 0, 3, 9, 2, 2], "data_coding": 0}
        assert site.smsc.deliver(source_addr="447700900001", destination_addr="12345", **half) == 0

        assert arrived(site.billing, payload="Half before, half after")["oriAddr"] == ue("phone-1")

    def test_the_mqtt_gateway_delivers_what_it_kept(self, site):
        msg_id = site.facts["waiting for the sensor"]["msgId"]

        assert_same({"msgId": msg_id, "payload": "Absent"}, site.sensor.read())
        site.sensor.publish({"msgId": msg_id, "delivSt": SUCCESS})

        assert arrived(site.billing, msgId=msg_id)["delivSt"] == SUCCESS

    def test_the_mqtt_gateway_finds_its_session_at_the_broker(self, site):
        assert arrived(site.billing, payload="Sent during the upgrade")["oriAddr"] == ue("car-50")


@pytest.mark.usefixtures("since_v2")
class TestHazards:
    def test_a_relayed_denm_reaches_a_newcomer_and_its_cancellation_withdraws_it(self, site):
        recorded = site.facts["relayed DENM"]
        newcomer = site.vehicle("car-25", service=RELAYED).move(30, 30)
        assert_same(recorded["frame"], newcomer.receive())

        times = {"detection_time": time.time(), "reference_time": recorded["reference time"] + 1}
        newcomer.do(
            "uplink", serviceId=RELAYED, payload=b64(payloads.denm(23, 1, 30, 30, cancel=True, **times))
        )

        hearer = site.vehicle("car-22", service=RELAYED, accepts=["withdraw"])
        assert until(hearer, type="withdraw")["ref"] == recorded["frame"]["id"]

    def test_a_hazard_that_was_deleted_just_before_the_upgrade_is_withdrawn(self, site):
        hearer = site.vehicle("car-24", service=RELAYED, accepts=["withdraw"])

        assert_same({"type": "withdraw", "ref": site.facts["ended hazard"]["id"]}, hearer.receive())

    def test_an_uplinks_msg_id_stays_used(self, site):
        sent, sender = site.facts["uplink with a msgId"], site.vehicle("car-23", service=RELAYED)

        assert sender.ask("uplink", **sent | {"payload": b64("another")})["problem"]["status"] == 409
        sender.do("uplink", **sent)
        sender.do("uplink", serviceId=RELAYED, payload=b64("marker"))

        arrived(site.city, payload=b64("marker"))
        assert [each for each in site.city.requests if sent["payload"].encode() in each.raw] == []

    def test_a_hazard_is_retained_for_its_client_until_it_ends(self, site):
        """The broker has lost it during the upgrade."""
        eventually(lambda: its_denm(32, 32) in retained(site.its_broker).values())

        site.http.delete(site.uris["retained hazard"]).raise_for_status()

        eventually(lambda: not retained(site.its_broker))

    def test_a_numbered_area_is_not_replaced_by_another_files_row(self, site):
        (path := site.folder / "other.geojson").write_text(json.dumps(numbered_area("Airport")))

        with pytest.raises(AssertionError, match="looks like a row number"):
            site.server.vae("importareas", path)


@pytest.mark.usefixtures("since_v2")
class TestConfigurations:
    def test_a_watched_vehicle_that_stays_away_is_proposed_a_lower_level(self, site):
        def proposals():
            return [each.raw for each in site.city.requests if each.path.endswith("/req-qos-adapt")]

        eventually(lambda: any(b"walker" in raw and b"0_NO_AUTOMATION" in raw for raw in proposals()))

    def test_a_pedestrian_leaves_its_zone_and_gets_each_configuration_again(self, site):
        walker = site.vehicle("walker", service=CONFIGURED, accepts=FRAMES, ueType="PEDESTRIAN").move(41, 41)

        def crossings():
            return [each.body for each in site.city.requests if b"enterLeaveInfo" in each.raw]

        assert "duration" not in eventually(crossings)[0]["enterLeaveInfo"]  # Only an entry has one.
        walker.move(*SCHOOL)
        missing = list(site.facts["configurations"].values())
        assert len(missing) == 6
        while missing:
            frame = walker.receive()
            missing = [each for each in missing if as_in(each, frame) != each]
        walker.close()

    def test_a_session_is_still_in_force(self, site):
        assert "failureCause" not in site.http.get(site.uris["session"]).json()

    def test_an_unanswered_request_gets_its_result(self, site):
        assert site.vehicle("car-21", service=CONFIGURED, accepts=["pc5"]).receive()["type"] == "pc5"

        assert arrived(site.city, resourceUri=site.uris["unanswered pc5"])["result"] == "SUCCESS"


class TestOtherSystems:
    def test_an_undecided_requirement_is_decided(self, site):
        uri = site.uris["undecided requirement"]

        assert arrived(site.notified, resourceUri=uri)["result"] == "SUCCESSFUL"

    def test_what_was_reserved_at_the_nrm_server_is_released(self, site):
        assert {"phone-1", "phone-2"} <= set(site.nrm.vehicles)

        site.http.delete(site.uris["reservation"]).raise_for_status()

        eventually(lambda: not {"phone-1", "phone-2"} & set(site.nrm.vehicles))

    def test_a_broadcast_takes_the_bmscs_notification_and_is_ended_there(self, site):
        assert site.bmsc.notify("session-state-change").is_success

        site.http.delete(site.uris["broadcast"]).raise_for_status()

        eventually(lambda: not site.bmsc.resources)

    def test_a_triggered_device_gets_its_message_and_the_nef_is_tidied(self, site):
        [(subscription, _)], [(transaction, _)] = site.nef.all("subscriptions"), site.nef.all("transactions")

        assert site.vehicle("sleeper").receive()["payload"] == "Wake up"
        assert site.nef.notify(transaction, result="SUCCESS").status_code == 204

        eventually(lambda: subscription in site.nef.deleted)

    def test_a_peers_callback_address_still_works(self, site):
        body = {"msgTopics": [{"msgTopic": "alerts", "updateStat": "CREATED"}]}

        assert httpx.post(site.peer.list_callback, json=body, trust_env=False).status_code == 204

        assert arrived(site.peer.receiver, msgTopics=["alerts"])

    def test_the_capif_registration_is_still_ours(self, site):
        assert site.core.ids["AEF"] in site.server.vae("capif", "withdraw", "--apis", "vae-app-req")
        assert "vae-app-req" not in [api["apiName"] for api in site.core.apis.values()]
