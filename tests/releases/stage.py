"""A server that has not started, and every system that it deals with. Recording and test use the same."""

import json
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

from tests.releases.samples import RELAYED
from tests.support.exposure import CapifCore, Nef, created
from tests.support.mocks import JSON, Bmsc, Gateway, Mock, Nrm
from tests.support.mosquitto import Mosquitto
from tests.support.receiver import Receiver
from tests.support.server import Server
from tests.support.sms_centre import Smsc
from tests.vae.its_client.fleet import FleetBroker

# What the mocks know of the server, and still know after its upgrade.
MEMORY = {
    "nrm": ("credentials", "subscriptions"),
    "bmsc": ("credentials", "resources"),
    "nef": ("credentials", "made"),
    "gateway": ("credentials",),
    "peer": ("credentials", "list_callback"),
    "core": ("ids", "apis"),
}
RECEIVERS = ("notified", "billing", "xml_car", "origin", "city")
SETTINGS = {
    "VAE_PURGE_INTERVAL": 1,
    "VAE_COMPACT_AFTER": 0.5,
    "VAE_LINK_REPEAT": 600,
    "VAE_SMS_ROUTES": "12345=billing",
    "VAE_QOS_PATIENCE": 1,
    "VAE_RELAY": RELAYED,
    "VAE_SESSION_PATIENCE": 3600,  # A session would otherwise end during the downtime.
}


class Peer(Mock):
    """Another MSGin5G server, which agrees to everything."""

    definitions = ["TS29538_MSGS_TopiclistEvent", "TS29538_MSGS_MSGDelivery"]
    list_callback = None

    def serve(self, request):
        if request.path.endswith("/topiclist-subscriptions"):
            self.list_callback = request.body["notificationURI"]
            return created(f"{self.root}{request.path}/1", request.body)
        echoed = {name: request.body[name] for name in request.body.keys() & {"oriAddr", "msgId"}}
        return 200, JSON, json.dumps(echoed if "msgId" in echoed else {"subStat": "SUCCESS"}).encode()


class Stage(ExitStack):
    def open(self, folder, services, **settings):
        self.folder = folder
        vars(self).update({name: self.own(Receiver()) for name in RECEIVERS})
        self.nrm, self.bmsc, self.nef = self.own(Nrm()), self.own(Bmsc()), self.own(Nef())
        self.gateway, self.peer, self.core = self.own(Gateway("n3g")), self.own(Peer()), self.own(CapifCore())
        self.smsc, self.broker = self.own(Smsc()), self.own(Mosquitto(folder))
        self.core.authority.cert_pem.write_to_path(folder / "ca.pem")
        self.settings = SETTINGS | {
            "VAE_EGRESS_CA_FILE": folder / "ca.pem",
            "VAE_MQTT_URL": self.broker.url,
            "VAE_SMPP_URL": self.smsc.url,
        }
        self.server = self.own(Server(folder, services=services, **self.settings | settings))
        return self

    def add_its_broker(self):
        (self.folder / "its").mkdir()
        self.its_broker = self.own(FleetBroker(self.folder / "its"))
        self.server.environment["VAE_ITS_MQTT_URL"] = self.its_broker.url

    def own(self, thing):
        return self.enter_context(closing(thing))

    @property
    def addresses(self):
        roots = {name: getattr(self, name).root for name in (*RECEIVERS, *MEMORY)}
        roots |= {"api": self.server.api, "link": self.server.link}
        return {name: urlsplit(root).netloc for name, root in roots.items()}

    def memory(self):
        return {mock: {name: getattr(getattr(self, mock), name) for name in MEMORY[mock]} for mock in MEMORY}

    def remember(self, memory):
        for mock, attributes in memory.items():
            vars(getattr(self, mock)).update(attributes)
