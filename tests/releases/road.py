"""The part of the scenario that is new in v2: configurations, relayed DENMs, withdrawals and its-client."""

import json
import time

from apps.core import payloads
from tests.releases.installation import Installation
from tests.releases.samples import CONFIGURED, RELAYED, SCHOOL, ZONE, its_denm, numbered_area
from tests.support import configurations as made
from tests.support.parties import Vehicle, b64, from_now

DAY = 24 * 3600


class Road(Installation):
    """Its vehicles, services and receiver are its own, so that the rest of the scenario does not see it."""

    def connect(self, ue_id, *services, **fields):
        vehicle = self.stage.own(Vehicle(self.server, self.clients["fleet"].token, ue_id))
        return vehicle.register(*services, **fields)

    def leave(self, vehicle):
        vehicle.close()
        self.server.wait_for("devices.Device", ue_id=vehicle.ue_id, link="")

    def configure_vehicles(self):
        """The walker stays connected for as long as a worker runs, so that it is still in its zone."""
        notif_uri, service = self.stage.city.uri, {"serviceId": CONFIGURED}
        named = {"ueId": "walker", "notifUri": notif_uri}
        walker = self.connect("walker", CONFIGURED, accepts=made.FRAMES, ueType="PEDESTRIAN").move(*SCHOOL)
        self.facts["configurations"] = {}
        for kind, (path, body) in {
            "zone": (made.ZONES, ZONE | {"notifUri": notif_uri}),
            "reporting": (made.HD_MAPS, named | {"range": 100}),
            "session": (made.SESSIONS, made.session("walker", CONFIGURED, notif_uri, appQosReq={"pqi": 58})),
            "v2v": (made.V2V, service),
            "pc5": (made.PC5, named | service),
            "schedule": (made.V2P, made.v2p((0, 1), periodicity=10, **service)),
        }.items():
            self.uris[kind] = self.app.create(path, body)
            self.facts["configurations"][kind] = made.content(made.until(walker, type=kind))
        self.uris["unanswered pc5"] = self.app.create(made.PC5, named | service | {"ueId": "car-21"})
        self.uris["qos"] = self.app.create(
            made.QOS, {"subscTarget": {"ueId": "walker"}, "notifUri": notif_uri}
        )
        self.server.wait_for("session_service.ServiceSession", established=True)
        self.server.wait_for("qos_control.WatchedLink")

    def warn_of_hazards(self):
        app, uris = self.app, self.uris
        uris["hazards"] = app.subscribe(RELAYED, self.stage.city.uri)
        hearer = self.connect("car-22", RELAYED, accepts=["withdraw"]).move(30, 30)
        sender = self.connect("car-23", RELAYED)

        detected = int(time.time())
        times = {"validity": DAY, "detection_time": detected, "reference_time": detected}
        denm = payloads.denm(23, 1, 30, 30, cause=3, distance=500, **times)
        assert sender.uplink(RELAYED, denm)["type"] == "ack"
        self.facts["relayed DENM"] = {"frame": hearer.receive(), "reference time": detected}
        self.leave(hearer)

        hearer = self.connect("car-24", RELAYED, accepts=["withdraw"]).move(31, 31)
        uris["ended hazard"] = app.send(
            uris["hazards"], "Oil", geoId="geo:31,31;u=500", duration=from_now(DAY)
        )
        self.facts["ended hazard"] = hearer.receive()
        self.leave(hearer)

        self.facts["uplink with a msgId"] = {"serviceId": RELAYED, "payload": b64("once"), "msgId": "k7-19"}
        sender.do("uplink", **self.facts["uplink with a msgId"])
        self.leave(sender)
        self.server.wait_for("message_delivery.DeliveredUplink", subject="car-23")

        uris["retained hazard"] = app.send(
            uris["subscription"], its_denm(32, 32), geoId="geo:32,32;u=100", duration=from_now(DAY)
        )
        self.server.wait_for("its_client.RetainedTopic")

    def import_numbered_area(self):
        self.server.vae("importareas", self.file("districts.geojson", json.dumps(numbered_area("Harbour"))))

    def end_hazard(self):
        self.app.http.delete(self.uris["ended hazard"]).raise_for_status()
