"""A release's data, put back as it was, and upgraded as an operator does it."""

import json
import re
import subprocess
import threading
from contextlib import suppress
from datetime import timedelta
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.releases import recordings
from tests.releases.databases import Database
from tests.releases.samples import CONTENT
from tests.releases.stage import Stage
from tests.support import official
from tests.support.messaging import DELIVER, to
from tests.support.mosquitto import PASSWORD, MqttDevice
from tests.support.parties import Vehicle, b64
from tests.support.server import VAE
from tests.support.shared import ROOT
from tests.support.v1ae import XmlVehicle
from tests.support.waiting import PATIENCE, eventually

PEM = serialization.Encoding.PEM
BILLING = to("AS", "billing")
LAST_PURGED = 1000  # As on a quiet server, the newest deliveries are gone.


class Upgraded(Stage):
    def restore(self, release):
        self.database = Database.of(self.server)
        dump, self.facts = recordings.moved(release, self.database.mode, self.addresses, self.folder)
        self.release, self.uris = release, self.facts["uris"]
        if "retained hazard" in self.uris:
            self.add_its_broker()
        self.server.environment |= self.facts["settings"]
        self.remember(self.facts["mocks"])
        (self.folder / "data").mkdir(mode=0o700, exist_ok=True)
        self.database.load(dump)
        for name, content in (self.facts["files"] | self._replace_capif_keys()).items():
            path = self.folder / "data" / name
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.write_text(content)
        for pk in self.facts["old deliveries"].values():
            self.database.age("devices_delivery", pk, timedelta(days=30))
        self.database.use_ids_up_to("devices_delivery", LAST_PURGED)

    def _replace_capif_keys(self):
        """Returns the files. Since v2, the certificates are in the database too."""
        key, files, credentials = rsa.generate_private_key(65537, 2048), {}, {}
        pem = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode()
        request = (
            x509.CertificateSigningRequestBuilder().subject_name(x509.Name([])).sign(key, hashes.SHA256())
        )
        request = request.public_bytes(PEM).decode()
        for role, function_id in self.core.ids.items():
            certificate, name = self.core.certify(request, function_id), role.lower()
            files |= {f"capif/{name}.key": pem, f"capif/{name}.pem": pem + certificate}
            credentials[role] = {"request": request, "certificate": certificate, "file": f"{name}.pem"}
        if self.release != "v1":
            self.database.query(
                "UPDATE capif_provider SET credentials = ? RETURNING id", json.dumps(credentials)
            )
        return files

    def migrate(self):
        """With the documented command."""
        self.rows_before = self.database.rows()
        page = (ROOT / "docs/operators/releases.md").read_text()
        arguments = re.search(r"```sh\nvae (.*)", page)[1].split()
        done = subprocess.run([*VAE, *arguments], env=self.server.environment, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        self.rows_after = self.database.rows()

    def start(self):
        """Also reads each resource, before the origin's answer can change one."""
        self.mqtt_car = self.own(MqttDevice(self.broker, "car-5"))
        self.sensor = self.own(MqttDevice(self.broker, "car-50", prefix="msgin5g", will=False))
        self._leave_gateways_session()
        self.sensor.publish({"payload": "Sent during the upgrade", "destAddr": BILLING})
        all_read = threading.Event()
        self.origin.answer = lambda request: (all_read.wait(), (200, {}, CONTENT))[1]
        self.http = self.client("app")
        self.v1ae_car = XmlVehicle(SimpleNamespace(http=self.client("fleet")), self.xml_car, "xml-car")
        try:
            self.server.start()
            self.answers = {name: self.http.get(self.uris[name]) for name in self.facts["answers"]}
        finally:
            all_read.set()

    def _leave_gateways_session(self):
        """The broker has the session that the release's MQTT gateway had, and keeps messages for it."""
        client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, self.facts["gateway's MQTT client id"], protocol=paho.MQTTv5
        )
        client.username_pw_set("vae-server", PASSWORD)
        subscribed, lasting = threading.Event(), Properties(PacketTypes.CONNECT)
        lasting.SessionExpiryInterval = 3600
        client.on_connect = lambda *_: client.subscribe("msgin5g/v1/+/up", 1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.connect("127.0.0.1", self.broker.port, properties=lasting)
        client.loop_start()
        assert subscribed.wait(PATIENCE)
        client.disconnect()
        client.loop_stop()

    def token(self, client):
        return self.facts["clients"][client]["token"]

    def client(self, name=None, token=None):
        """With the token that the release gave out."""
        headers = {"Authorization": f"Bearer {token or self.token(name)}"}
        return self.own(
            self.server.http(headers=headers, event_hooks={"response": [official.check_response]})
        )

    def vehicle(self, ue_id, client="fleet", service="37", **fields):
        return self.own(Vehicle(self.server, self.token(client), ue_id)).register(service, **fields)

    def come_back(self, ue_id, **fields):
        """A vehicle that has taken and acknowledged what was held for it. That is in its `frames`."""
        car = self.vehicle(ue_id, **fields)
        car.frames = []
        with suppress(TimeoutError):  # A test then names the frame that is missing.
            car.frames.extend(car.receive() for _ in self.facts["frames"][ue_id])
        return car

    def result_of(self, uri):
        reports = eventually(
            lambda: [each for each in self.notified.accepted if uri in each.headers.get("Link", "")]
        )
        return reports[0].body

    def send(self, text, **target):
        response = self.http.post(
            f"{self.uris['subscription']}/message-deliveries", json={"payload": b64(text)} | target
        )
        assert response.status_code == 201, response.text
        return response.headers["location"]

    def deliver(self, document):
        return self.http.post(f"{DELIVER}as-message", json={"oriAddr": BILLING} | document).json()
