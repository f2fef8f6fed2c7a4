"""Mocks of a CAPIF core and an NEF. Each validates every request against the official definitions."""

import json
import secrets
import ssl
import time
from datetime import UTC, datetime, timedelta

import httpx
import jwt
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.support.mocks import JSON, Mock

PEM = serialization.Encoding.PEM


def created(uri, body):
    return 201, JSON | {"Location": uri}, json.dumps(body).encode()


class CapifCore(Mock):
    """Past registration, it takes only the certificates that it has issued, each for its own function."""

    definitions = [
        f"TS29222_CAPIF_{name}_API"
        for name in ("API_Provider_Management", "Publish_Service", "Logging_API_Invocation", "Security")
    ]
    oauth = False
    ROLES = {"api-provider-management": "AMF", "published-apis": "APF"}

    def __init__(self):
        self.authority = trustme.CA()
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.authority.issue_cert("127.0.0.1").configure_cert(tls)
        self.authority.configure_trust(tls)
        tls.verify_mode = ssl.CERT_OPTIONAL
        super().__init__(tls=tls)
        self.secret, self.key = secrets.token_hex(8), rsa.generate_private_key(65537, 2048)
        self.ids, self.apis, self.logs, self.invokers = {}, {}, [], set()

    @property
    def public_key(self):
        return self.key.public_key().public_bytes(PEM, serialization.PublicFormat.SubjectPublicKeyInfo)

    def token(self, invoker, apis="vae-message-delivery", key=None, algorithm="RS256", **claims):
        self.invokers.add(invoker)
        scope = f"3gpp#AEFother:msgs-msgdelivery;{self.ids['AEF']}:{apis}"
        claims = {
            "iss": invoker,
            "scope": scope,
            "iat": int(time.time()),
            "exp": int(time.time()) + 600,
        } | claims
        return jwt.encode({k: v for k, v in claims.items() if v is not None}, key or self.key, algorithm)

    def serve(self, request):
        _, api, _, *rest = request.path.partition("?")[0].split("/")
        if (request.method, rest) == ("POST", ["registrations"]):
            return self.register(request)
        assert request.certificate["subject"][0][0][1] == self.ids[self.ROLES.get(api, "AEF")]
        if api == "api-provider-management":
            assert rest == ["registrations", "r1"]
            self.ids = {}
            return 204
        if api == "capif-security":
            return (200, JSON, b"{}") if rest[1] in self.invokers else 404
        assert rest[0] == self.ids[self.ROLES.get(api, "AEF")]
        if api == "api-invocation-logs":
            assert all(self.apis[log["apiId"]]["apiName"] == log["apiName"] for log in request.body["logs"])
            self.logs.append(request.body)
            return created(f"{self.root}{request.path}/1", request.body)
        return self.publish(request, *rest[2:])

    def register(self, request):
        if request.body["regSec"] != self.secret or self.ids:
            return 403, JSON, b'{"detail": "regSec is unknown or used"}'
        body = request.body | {"apiProvDomId": "domain"}
        for function in body["apiProvFuncs"]:
            role = function["apiProvFuncRole"]
            function["apiProvFuncId"] = self.ids[role] = role + secrets.token_hex(15)
            function["regInfo"]["apiProvCert"] = self.certify(
                function["regInfo"]["apiProvPubKey"], self.ids[role]
            )
        return created(f"{self.root}{request.path}/r1", body)

    def certify(self, signing_request, name):
        now = datetime.now(UTC)
        certificate = x509.CertificateBuilder(
            x509.load_pem_x509_certificate(self.authority.cert_pem.bytes()).subject,
            x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)]),
            x509.load_pem_x509_csr(signing_request.encode()).public_key(),
            x509.random_serial_number(),
            now - timedelta(days=1),
            now + timedelta(days=1),
        )
        key = serialization.load_pem_private_key(self.authority.private_key_pem.bytes(), None)
        return certificate.sign(key, hashes.SHA256()).public_bytes(PEM).decode()

    def publish(self, request, api_id=None):
        if request.method == "GET":
            return 200, JSON, json.dumps(list(self.apis.values())).encode()
        if request.method == "DELETE":
            return 204 if self.apis.pop(api_id, None) else 404
        if request.method == "PUT":
            self.apis[api_id] |= request.body
            return 204
        assert request.body["apiName"] not in [api["apiName"] for api in self.apis.values()]
        api_id = secrets.token_hex(4)
        self.apis[api_id] = request.body | {"apiId": api_id}
        return created(f"{self.root}{request.path}/{api_id}", self.apis[api_id])


class Nef(Mock):
    definitions = ["TS29122_MonitoringEvent", "TS29122_DeviceTriggering"]

    def __init__(self):
        super().__init__()
        self.made, self.deleted = {}, []

    def all(self, kind):
        return [(path, body) for path, body in list(self.made.items()) if f"/{kind}/" in path]

    def serve(self, request):
        if request.method == "DELETE":
            self.deleted.append(request.path)
            return 204
        path = f"{request.path}/{len(self.made)}"
        self.made[path] = request.body
        return created(self.root + path, request.body)

    def notify(self, path, uri=None, **body):
        own = {"subscription" if "subscriptions" in path else "transaction": self.root + path}
        return httpx.post(uri or self.made[path]["notificationDestination"], json=own | body, trust_env=False)
