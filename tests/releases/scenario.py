"""Fills a release's server through its public interfaces, and notes what its users saw."""

import re

import httpx

from tests.releases.road import DAY, Road
from tests.releases.samples import CONTENT, distribution, segment
from tests.support.listener import WEBSOCKET
from tests.support.messaging import REGISTRATIONS, TOPICS, Application, message, report_on, to, ue
from tests.support.mosquitto import MqttDevice
from tests.support.parties import (
    CONFIGURATIONS,
    DISTRIBUTIONS,
    REQUIREMENTS,
    Vehicle,
    from_now,
)
from tests.support.server import Process
from tests.support.v1ae import XmlVehicle
from tests.support.waiting import eventually

HERE = (48.5, 11.5)
THROTTLED = 0x58
# The test lets the first two expire, and the third makes progress as soon as the server runs.
CHANGING = ("answered with duration", "answered without duration", "over V1-AE")


class Scenario(Road):
    def run(self):
        self.server.start()
        for step in (
            self.add_clients,
            self.add_users,
            self.add_remotes,
            self.register_at_capif,
            self.use_vae,
            self.distribute_files,
            self.use_network,
            self.use_msgin5g,
            self.use_gateways,
            self.import_numbered_area,
            self.configure_vehicles,
            self.warn_of_hazards,
            self.lose_receivers,
            self.lose_worker,
            self.end_hazard,
            self.note_frames,
            self.note_answers,
            self.stop,
        ):
            print(step.__name__, flush=True)
            step()
        return self.facts

    def vehicle(self, ue_id, client="fleet", **fields):
        return self.stage.own(Vehicle(self.server, self.clients[client].token, ue_id)).register(
            "37", **fields
        )

    def send(self, name, **body):
        self.uris[name] = self.app.send(self.uris["subscription"], name, **body)

    def use_vae(self):
        app, uris, notif_uri = self.app, self.uris, self.stage.notified.uri
        uris["subscription"] = app.subscribe("37", notif_uri, suppFeat="1", requestTestNotification=True)
        uris["socket"] = app.subscribe("37", notif_uri, **WEBSOCKET)
        uris["subscription in an area"] = app.subscribe("36", notif_uri, geoId="qk:1202")
        uris["deleted"] = app.subscribe("36", notif_uri)
        app.http.delete(uris["deleted"]).raise_for_status()
        self.facts["release 16 subscription"] = self.clients["release 16"].subscribe("98", notif_uri)

        car = self.vehicle("car-1", maxSegmentSize=64).move(*HERE)
        car.do("subscribe", geoId="tunnel-3")
        car.do("subscribe", msgTopic="alerts")
        self.leave(car)
        self.leave(self.vehicle("car-2", "other fleet"))
        self.leave(self.vehicle("car-6"))
        self.xml_car = XmlVehicle(self.clients["fleet"], self.stage.xml_car, "xml-car").register("37")
        self.xml_car.track("bridge-1")

        self.car = self.vehicle("car-4")  # It answers everything.
        group = {"groupId": "platoon", "definition": "Lorries 🚚", "leaderId": "car-1", "notifUri": notif_uri}
        uris["configuration"] = app.create(CONFIGURATIONS, group | {"duration": from_now(DAY)})
        self.car.do("join", groupId="platoon")
        self.car.receive()
        self.operator.set_group("buses", ["car-1", "never-seen"], self.app.pk)
        need = {"ueId": "car-1", "serviceId": "37", "appRequirement": {"serviceLevel": "HIGH"}}
        uris["requirement"] = app.create(REQUIREMENTS, need | {"notifUri": notif_uri})
        self.server.wait_for("app_requirement.ApplicationRequirement", result="SUCCESSFUL")

        day = {"duration": from_now(DAY)}
        for name in ("first", "second", "third"):
            self.send(name, ueId="car-1", **day)
        for geo_id in ("CO-2", "qk:1202", "tunnel-3"):
            self.send(f"to {geo_id}", geoId=geo_id, **day)
        self.send("to the buses", groupId="buses", **day)
        self.send("to the platoon", groupId="platoon", **day)
        self.send("for the other fleet", ueId="car-2", **day)
        self.send("held without duration", ueId="car-3")
        self.send("answered without duration", ueId="car-4")
        self.send("answered with duration", ueId="car-4", **day)
        self.send("refused", ueId="car-4", **day)
        self.car.texts(3)
        self.car.send("error", id=self.car.receive(ack=False)["id"], problem={"detail": "Not now"})
        self.server.wait_for("devices.Delivery", result="FAIL")
        self.facts["old deliveries"] = {
            name: self.server.rows("devices.Delivery", "pk", uid=uris[name][-36:])[0]["pk"]
            for name in ("answered without duration", "answered with duration")
        }

    def distribute_files(self):
        origin = self.stage.origin
        origin.answer = lambda request: (200, {}, CONTENT) if request.path == "/tile" else 503
        stored = distribution(f"{origin.root}/tile", *HERE, serviceClass="urn:example:map")
        self.uris["stored file"] = self.app.create(DISTRIBUTIONS, stored)
        self.uris["pending file"] = self.app.create(
            DISTRIBUTIONS, distribution(f"{origin.root}/late", 10, 10)
        )
        self.server.wait_for("file_distribution.File", status="PREPARED")
        self.server.wait_for("file_distribution.File", failures__gt=0)

    def use_network(self):
        self.remote("nrm", "nrm", self.stage.nrm)
        self.remote("bmsc", "bmsc", self.stage.bmsc)
        need = {
            "groupId": "water",
            "serviceId": "36",
            "appRequirement": {},
            "notifUri": self.stage.notified.uri,
        }
        self.uris["reservation"] = self.app.create(REQUIREMENTS, need)
        self.uris["broadcast"] = self.app.create(DISTRIBUTIONS, distribution(self.stage.origin.uri, 20, 20))
        self.server.wait_for("app_requirement.ApplicationRequirement", group_id="water", result="SUCCESSFUL")
        self.server.wait_for("file_distribution.Broadcast", configured=True)

    def use_msgin5g(self):
        billing = self.billing = Application(self.app, self.stage.billing, "billing")
        self.uris["registration"] = billing.uri
        self.uris["spare registration"] = self.app.create(REGISTRATIONS, {"asSvcId": "as-spare"})
        billing.topics("subscription", "alerts", "news@south.example").raise_for_status()
        watch = {
            "oriAddr": billing.address,
            "destAddr": to("AS", "us"),
            "notificationURI": billing.receiver.uri,
        }
        self.uris["topic list"] = self.app.create(f"{TOPICS}/topiclist-subscriptions", watch)
        self.server.wait_for("topics.PeerTopic", renew_at__isnull=False)

        kept = {"stoAndFwInd": True, "delivStReqInd": True}
        self.facts["messages"] = {}
        for name, document in {
            "stored": message(ue("car-1"), "Read the meter", **kept),
            "segmented": message(ue("car-1"), "Grüße 'aus' \"München\"\n\\ 🚗 " * 4, priority="LOW", **kept),
            "to a group": message(to("GROUP", "buses"), "Depot", stoAndFwInd=True),
            "repeated": message(ue("car-6"), "once", stoAndFwInd=True),
            "refused": message(ue("nobody")),
            "to a sleeper": message(ue("sleeper"), "Wake up", **kept),
            "first half": segment(1, "before and "),
        }.items():
            self.facts["messages"][name] = {
                "sent": document,
                "answer": billing.post("as-message", document).json(),
            }
        self.server.wait_for("triggering.Wakeup", result="TRIGGERED")

        # The report on this waits for car-1.
        asked = message(billing.address, "Am I paid up?", oriAddr=ue("car-1"), **kept)
        car = self.vehicle("car-1", maxSegmentSize=64)
        car.do("message", **asked)
        self.leave(car)
        billing.post("report", report_on(asked)).raise_for_status()

    def use_gateways(self):
        smsc, billing = self.stage.smsc, self.billing
        billing.send(to("BC", "qk:0"), "To nobody")
        for text in ("one", "two"):
            billing.send(ue("phone-1"), text, delivStReqInd=False)
        self.facts["sent SMS"] = billing.send(ue("phone-1"), "Unconfirmed", delivStReqInd=True)
        self.facts["sent SMS"]["smsc id"] = smsc.wait_for("submit_sm", 3)[2]["answer"]["message_id"]
        self.server.wait_for("gateways.Parcel", gateway="l3g", stage="sent")
        billing.send(ue("phone-1"), "Confirmed", delivStReqInd=True)
        smsc_id = smsc.wait_for("submit_sm", 4)[3]["answer"]["message_id"]
        receipt = f"id:{smsc_id} sub:001 dlvrd:001 stat:DELIVRD err:000 text:"
        assert smsc.deliver(esm_class=4, source_addr="447700900001", text=receipt) == 0
        self.server.wait_for("gateways.SmsReceipt")
        half = {"text": "Half before, ", "udh": [5, 0, 3, 9, 2, 1], "data_coding": 0}
        assert smsc.deliver(source_addr="447700900001", destination_addr="12345", **half) == 0
        smsc.order(answers=[THROTTLED] * 1000)
        billing.send(ue("phone-2"), "Throttled")
        self.facts["waiting for the sensor"] = billing.send(ue("car-50"), "Absent", delivStReqInd=True)
        for gateway in ("l3g", "n3g"):
            self.server.wait_for("gateways.Parcel", gateway=gateway, stage="waiting", problem__gt="")
        self.server.wait_for("gateways.Parcel", gateway="bg", stage="failed")

    def lose_receivers(self):
        """What follows is tried, and waits for a retry."""
        stage = self.stage
        self.server.wait_for("console.Sample")
        eventually(lambda: not self.server.rows("outbox.Notification", "pk", state="pending"))
        for receiver in (stage.notified, stage.billing, stage.xml_car):
            receiver.answer = lambda request: 503
        for mock in (stage.gateway, stage.peer, stage.core):
            mock.interfere = lambda request: 503
        assert self.car.uplink("37", "uplink 1")["type"] == "ack"
        self.car.do("message", **message(self.billing.address, "42", stoAndFwInd=True))
        self.car.do("message", **message(ue("friend@south.example"), "Abroad"))
        self.send("over V1-AE", ueId="xml-car", duration=from_now(DAY))
        self.billing.send(ue("meter-1"), "Through another vendor's gateway")
        self.invoker.get(self.facts["invoker's subscription"]).raise_for_status()
        eventually(
            lambda: len(self.server.rows("outbox.Notification", "pk", state="pending", attempts__gt=0)) == 5
        )
        self.server.wait_for("capif.Invoker", log_error__gt="")

    def lose_worker(self):
        """What follows is stored, and no worker has looked at it."""
        server, starts = self.server, self.server.log.read_text().count("Ready:")
        server.main.stop()
        server.main = Process(["--only", "web,link"], server.environment, server.log)
        server.main.wait_until_ready(starts + 1)
        car = self.vehicle("car-4")
        for text in ("uplink 2", "uplink 3"):
            assert car.uplink("37", text)["type"] == "ack"
        car.do("message", **message(to("TOPIC", "alerts"), "Ice ahead", stoAndFwInd=True))
        car.do("subscribe", msgTopic="weather")
        self.send("reported", ueId="car-4")
        car.receive()
        group = {
            "groupId": "convoy",
            "definition": "-",
            "leaderId": "car-9",
            "notifUri": self.stage.notified.uri,
        }
        self.uris["second configuration"] = self.app.create(CONFIGURATIONS, group)
        car.do("join", groupId="convoy")
        car.receive()
        car.do("position", lat=0.5, lon=0.5, speed=12.5, heading=90)
        self.leave(car)
        need = {"ueId": "car-9", "serviceId": "36", "appRequirement": {}, "notifUri": self.stage.notified.uri}
        self.uris["undecided requirement"] = self.app.create(REQUIREMENTS, need)

    def note_frames(self):
        """Each is sent, and not answered."""
        car, frames = self.vehicle("car-1", maxSegmentSize=64), []
        while not frames or frames[-1]["type"] != "file":  # Files come last.
            frames.append(car.receive(ack=False))
        headers = {"Authorization": f"Bearer {self.clients['fleet'].token}", "Range": "bytes=0-9"}
        assert httpx.get(frames[-1]["url"], headers=headers, trust_env=False).content == CONTENT[:10]
        self.leave(car)
        self.facts["frames"] = {"car-1": frames}
        for ue_id, client in (("car-2", "other fleet"), ("car-3", "fleet")):
            car = self.vehicle(ue_id, client)
            self.facts["frames"][ue_id] = [car.receive(ack=False)]
            self.leave(car)
        # It stays at the broker, and registered, while the server is away.
        car = self.stage.own(MqttDevice(self.stage.broker, "car-5"))

        def is_registered():
            car.send("register", serviceIds=["37"])  # Again, until the link has subscribed.
            return self.server.rows("devices.Device", "pk", ue_id="car-5", over_mqtt=True)

        eventually(is_registered)
        self.send("over MQTT", ueId="car-5", duration=from_now(DAY))
        self.facts["frames"]["car-5"] = [car.receive(ack=False)]

    def note_answers(self):
        self.facts["uris"] = self.uris
        answers = {name: self.app.http.get(uri) for name, uri in self.uris.items()}
        self.facts["answers"] = {
            name: {"status": answer.status_code} | ({"body": answer.json()} if answer.is_success else {})
            for name, answer in answers.items()
            if answer.status_code != 405 and name not in CHANGING
        }

    def stop(self):
        server, broker = self.server, self.stage.broker
        assert server.main.stop() == 0
        assert "Traceback" not in server.log.read_text()
        broker.process.terminate()  # It then writes its lasting sessions down.
        broker.process.wait()
        [session] = set(re.findall(rb"vae-[0-9a-f]{18}", (broker.folder / "mosquitto.db").read_bytes()))
        self.facts["gateway's MQTT client id"] = session.decode()
        waiting = server.rows(
            "outbox.Notification", "pk", "nonce", "url", "kind", "related", "body", state="pending"
        )
        self.facts["notifications"] = [
            {"webhook-id": f"msg_{row.pop('pk')}_{row.pop('nonce')}"} | row for row in waiting
        ]
        tried = {
            request.headers["webhook-id"] for request in self.stage.notified.requests if request.status == 503
        }
        assert tried <= {each["webhook-id"] for each in self.facts["notifications"]}
        self.facts["receivers"] = server.rows("outbox.Receiver", "id", "client_id", "url")
