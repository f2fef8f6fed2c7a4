"""Stand-ins for network functions that cannot run here."""

import base64
import json
import secrets
from urllib.parse import parse_qs

from tests.support import official
from tests.support.receiver import Receiver
from tests.support.shared import shared_file

JSON = {"Content-Type": "application/json"}


class Mock:
    """Issues OAuth2 tokens and demands them. A request that breaks the rules fails the test at its end."""

    definition = None  # Its official OpenAPI file, if there is one.

    def __init__(self, **options):
        self.official = self.definition and official.Definition(
            shared_file(f"openapi/rel-19/{self.definition}.json")
        )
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
        if request.headers.get("Authorization", "").removeprefix("Bearer ") not in self.tokens:
            return 401
        if self.official:
            operation = self.official.operation(request.method, request.path)
            assert operation, f"no operation {request.method} {request.path}"
            if "requestBody" in operation:
                schema = operation["requestBody"]["content"][request.headers["Content-Type"]]["schema"]
                assert self.official.errors(schema, request.body) == []
        return self.interfere(request) or self.serve(request)

    def close(self):
        self.receiver.close()
        assert self.faults == []


class Nrm(Mock):
    """A SEAL network resource management server's unicast subscriptions (TS 29.549)."""

    definition = "TS29549_SS_NetworkResourceAdaptation"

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
