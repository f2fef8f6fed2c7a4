"""Stand-ins for network functions that cannot run here."""

import base64
import json
import re
import secrets
from itertools import count
from urllib.parse import parse_qs

import httpx

from tests.support import official
from tests.support.receiver import Receiver
from tests.support.shared import shared_file
from tests.support.waiting import eventually

JSON = {"Content-Type": "application/json"}


class Mock:
    """Issues OAuth2 tokens and demands them. A request that breaks the rules fails the test at its end."""

    definitions = ()  # Its official OpenAPI files, if there are any.
    oauth = True

    def __init__(self, **options):
        self.official = [
            official.Definition(shared_file(f"openapi/rel-19/{name}.json")) for name in self.definitions
        ]
        self.credentials = {"client_id": "vae", "client_secret": secrets.token_hex(8)}
        self.tokens, self.faults = [], []
        self.interfere = lambda request: None  # May return an answer in place of the proper one.
        self.receiver = Receiver(**options)
        self.receiver.answer = self._answer
        self.root = self.receiver.root

    def _answer(self, request):
        try:
            return self._token(request) if request.path == "/oauth2/token" else self._api(request)
        except Exception as fault:
            self.faults.append(repr(fault))
            return 400

    def _token(self, request):
        assert parse_qs(request.raw.decode())["grant_type"] == ["client_credentials"]
        if (
            request.headers["Authorization"]
            != f"Basic {base64.b64encode(':'.join(self.credentials.values()).encode()).decode()}"
        ):
            return 401
        self.tokens.append(secrets.token_hex(8))
        return 200, JSON, json.dumps({"access_token": self.tokens[-1], "expires_in": 600}).encode()

    def _api(self, request):
        if self.oauth and request.headers.get("Authorization", "").removeprefix("Bearer ") not in self.tokens:
            return 401
        if self.official:
            [definition] = [each for each in self.official if request.path.startswith(each.root)]
            operation = definition.operation(request.method, request.path.partition("?")[0])
            assert operation, f"no operation {request.method} {request.path}"
            if "requestBody" in operation:
                schema = operation["requestBody"]["content"][request.headers["Content-Type"]]["schema"]
                assert definition.errors(schema, request.body) == []
        return self.interfere(request) or self.serve(request)

    def close(self):
        self.receiver.close()
        assert self.faults == []


class Nrm(Mock):
    """A SEAL network resource management server's unicast subscriptions (TS 29.549)."""

    definitions = ["TS29549_SS_NetworkResourceAdaptation"]

    def __init__(self):
        super().__init__()
        self.subscriptions = {}

    @property
    def vehicles(self):
        return sorted(body["valTgtUe"]["valUeId"] for body in list(self.subscriptions.values()))

    def serve(self, request):
        if request.method == "DELETE":
            return 204 if self.subscriptions.pop(request.path, None) else 404
        path = f"{request.path}/{secrets.token_hex(4)}"
        self.subscriptions[path] = request.body
        return 201, JSON | {"Location": self.root + path}, request.raw


class Gateway(Mock):
    """A message gateway's API (TS 29.538 clause 9)."""

    def __init__(self, kind):
        self.definitions = [f"TS29538_MSGG_{kind.upper()}Delivery"]
        super().__init__()
        self.taken = []

    def serve(self, request):
        self.taken.append(request.body)
        return 204

    def wait_for(self, number):
        eventually(lambda: len(self.taken) >= number)
        return self.taken


class Bmsc(Mock):
    """xMB (TS 29.116). It has no OpenAPI file that parses, so the names and types are listed here."""

    SERVICE = {"service-class": str, "push-notification-url": str, "push-notification-configuration": str}
    SESSION = {
        **dict.fromkeys(("session-start", "session-stop", "max-ingest-bitrate", "max-delay"), int),
        **dict.fromkeys(("geographical-area", "group-ids", "qoe-reporting-configuration"), list),
        **{"session-type": str, "files-session": dict, "local-mbms-delivery-information": dict},
    }
    FILE = {
        **dict.fromkeys(("file-url", "file-display-url", "target-reception-completion-time"), str),
        **dict.fromkeys(("file-earliest-fetch-time", "file-latest-fetch-time"), str),
        **dict.fromkeys(("file-size", "keep-update-interval", "file-repeatition-duration"), int),
        "unicast-availability": bool,
    }

    def __init__(self, **options):
        super().__init__(**options)
        self.resources = {}
        self.numbers = count(1)
        self.features = {"FilePull", "LocalMBMS", "GroupContentDelivery"}

    @property
    def sessions(self):
        return {path: session for path, session in list(self.resources.items()) if "session-type" in session}

    def serve(self, request):
        path = request.path.removeprefix("/xmb/v1.0/services")
        assert re.fullmatch(r"(/\d+(/sessions(/\d+)?)?)?", path)
        if request.method == "POST":
            return self.create(request, path)
        if path not in self.resources:
            return 404
        if request.method == "DELETE":
            self.resources = {
                key: value for key, value in self.resources.items() if not f"{key}/".startswith(f"{path}/")
            }
            return 204
        if request.method == "PATCH":
            assert request.headers["Content-Type"] == "application/json"
            self.check(request.body, self.SESSION if "sessions" in path else self.SERVICE)
            for entry in request.body.get("files-session", {}).get("file-list", ()):
                self.check(entry, self.FILE)
            self.resources[path] |= request.body
        return 200, JSON, json.dumps(self.resources[path]).encode()

    def create(self, request, path):
        assert request.raw == b""
        if path:
            assert path.removesuffix("/sessions") in self.resources
        elif not set(request.headers["3gpp-Required-Features"].split(", ")) <= self.features:
            return 412, JSON, b'{"code": 412, "message": "feature not supported"}'
        number = next(self.numbers)
        self.resources[f"{path}/{number}"] = {}
        return 201, JSON, json.dumps({"session-res-id" if path else "service-res-id": number}).encode()

    @staticmethod
    def check(properties, types):
        assert {name: type(value) for name, value in properties.items()}.items() <= types.items()

    def notify(self, name, url=None, kind="Session", **information):
        [path] = self.sessions
        _, service, _, session = path.split("/")
        information = {"date": "1900000420000", "source": f"{service}:{session}"} | information
        body = {"id": "1", "message-class": kind, "message-name": name, "message-information": information}
        return httpx.post(
            url or self.resources[f"/{service}"]["push-notification-url"], json=body, trust_env=False
        )
