"""What an operator enters before any message flows: clients, users, remote systems, devices and areas."""

import json
import re

from tests.support.parties import SUBSCRIPTIONS, OAuthClient, Operator

DEVICES = """ueId,gateway,groups,msisdn,externalId,triggerPort
phone-1,sms,water,+447700900001,,
phone-2,sms,water,+447700900002,,
car-50,mqtt,,,,
meter-1,other-vendor,,,,
sleeper,,,,sleeper@iot.example,5683
"""


class Installation:
    def __init__(self, stage):
        self.stage, self.server = stage, stage.server
        self.facts, self.clients, self.uris = {}, {}, {}

    def file(self, name, text):
        (self.stage.folder / name).write_text(text)
        return self.stage.folder / name

    def remote(self, name, kind, mock, *flags):
        login = self.file("login.json", json.dumps(mock.credentials))
        self.server.vae(
            "addremote", name, "--kind", kind, "--api-root", mock.root, "--credentials", login, *flags
        )

    def add_clients(self):
        for name, role, *flags in (
            ("app", "app", "--ids", "as-*", "--ids", "billing", "--services", "36,37,38,39", "--positions"),
            ("release 16", "app", "--release16"),
            ("disabled", "app"),
            ("fleet", "device"),
            ("other fleet", "device"),
            ("gateway", "gateway"),
            ("peer", "peer"),
            ("core", "peer"),
        ):
            self.clients[name] = OAuthClient(self.server, role, *flags)
            self.stage.own(self.clients[name].http)
        self.app = self.clients["app"]
        self.facts["clients"] = {
            name: {
                "credentials": each.credentials,
                "token": each.token,
                "signing secret": each.signing_secret,
            }
            for name, each in self.clients.items()
        }
        self.facts["revoked token"] = self.app.new_token()
        assert self.app.oauth("revoke", token=self.facts["revoked token"]).status_code == 200

    def add_users(self):
        self.operator = Operator(self.server)
        self.facts["users"] = dict(
            [("operator", self.server.printed("Password")), self.operator.add_user("Viewer")]
        )
        self.facts["session"] = self.operator.http.cookies["sessionid"]
        self.operator.act("clients.Client", "disable", self.clients["disabled"].pk)
        pages = [
            self.operator.act("clients.Client", action, self.app.pk, hours=24).text
            for action in ("rotate_secret", "rotate_signing_secret")
        ]
        self.facts["rotated"] = {
            "client_secret": re.search(r"\b[A-Za-z0-9]{48}\b", pages[0])[0],
            "signing secret": re.search(r"whsec_[\w+/=]+", pages[1])[0],
        }

    def add_remotes(self):
        stage, names = self.stage, {label: client.name for label, client in self.clients.items()}
        self.remote("other-vendor", "n3g", stage.gateway, "--caller", names["gateway"])
        self.remote("south", "msg-peer", stage.peer, "--domains", "south.example", "--caller", names["peer"])
        self.remote("north", "vae-peer", stage.peer)
        self.remote("nef", "nef", stage.nef)
        for kind in ("l3g", "n3g", "bg"):
            self.server.vae("addgateway", kind)
        self.server.vae("importdevices", self.file("devices.csv", DEVICES))
        square = {"type": "Polygon", "coordinates": [[[11, 48], [12, 48], [12, 49], [11, 49], [11, 48]]]}
        self.server.vae("importareas", self.file("CO-2.geojson", json.dumps(square)), "--services", "37")
        self.uris["area"] = f"{self.server.api}/vae-service-continuity/v1/geo-areas/CO-2?service-id=37"

    def register_at_capif(self):
        core, vae = self.stage.core, self.server.vae
        vae(
            "addremote",
            "core",
            "--kind",
            "capif",
            "--api-root",
            core.root,
            "--caller",
            self.clients["core"].name,
        )
        secret, key = self.file("secret", core.secret), self.file("key.pem", core.public_key.decode())
        vae("capif", "register", "--secret-file", secret, "--token-key", key)
        vae("capif", "publish")
        ageless = {"iat": 1577836800, "exp": 4070908800}  # 2020 and 2099: a signed time cannot be shifted.
        tokens = {name: core.token(name, **ageless) for name in ("invoker", "revoked invoker")}
        revocation = {
            "apiInvokerId": "revoked invoker",
            "apiIds": list(core.apis),
            "cause": "OVERLIMIT_USAGE",
        }
        self.clients["core"].http.post(
            "/aef-security/v1/revoke-authorization", json={"revokeInfo": revocation, "supportedFeatures": "0"}
        ).raise_for_status()
        self.facts["capif tokens"] = tokens
        self.invoker = self.stage.own(
            self.server.http(headers={"Authorization": f"Bearer {tokens['invoker']}"})
        )
        body = {"appSerId": "as-2", "serviceId": "99", "notifUri": self.stage.notified.uri}
        self.facts["invoker's subscription"] = self.invoker.post(SUBSCRIPTIONS, json=body).headers["location"]
