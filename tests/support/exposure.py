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


def problem(status, detail, **more):
    return status, JSON, json.dumps({"status": status, "detail": detail, **more}).encode()


class CapifCore(Mock):
    """Behaves as ETSI OpenCAPIF's source does.

    Past registration, it takes only the last certificate that it has issued to each function, and issues
    another only for a changed signing request. It never calls an AEF. An invoker's log is one document of
    limited size, which each request reads and then writes.
    """

    definitions = [
        f"TS29222_CAPIF_{name}_API"
        for name in ("API_Provider_Management", "Publish_Service", "Logging_API_Invocation", "Security")
    ]
    oauth = False
    ROLES = {"api-provider-management": "AMF", "published-apis": "APF"}
    LIFE = timedelta(hours=4300)
    LARGEST_DOCUMENT = 2**24

    def __init__(self):
        self.authority = trustme.CA()
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.authority.issue_cert("127.0.0.1").configure_cert(tls)
        self.authority.configure_trust(tls)
        tls.verify_mode = ssl.CERT_OPTIONAL
        super().__init__(tls=tls)
        self.secret, self.key = secrets.token_hex(8), rsa.generate_private_key(65537, 2048)
        self.ids, self.apis, self.logs, self.invokers = {}, {}, {}, set()
        self.signed, self.serials, self.used = {}, {}, set()
        self.offboarded, self.revoked = set(), set()  # Invokers, and pairs of an invoker and an API's name.
        self.ages = []  # Of the next certificates, when they are issued.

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
        name, role = request.certificate["subject"][0][0][1], self.ROLES.get(api, "AEF")
        assert name.startswith(role)
        if name != self.ids.get(role):
            return problem(404, "Please provide an existing API Provider ID")
        if int(request.certificate["serialNumber"], 16) != self.serials[name]:
            return problem(403 if role == "AMF" else 401, "User not authorized")
        if api == "api-provider-management":
            assert rest == ["registrations", "r1"]
            if request.method == "PUT":
                return self.update(request.body)
            self.ids = {}
            return 204
        if api == "capif-security":
            return self.context(rest[1])
        assert rest[0] == name
        return self.log(request) if api == "api-invocation-logs" else self.publish(request, *rest[2:])

    def context(self, invoker):
        if invoker in self.offboarded:
            return problem(404, "Invoker not found")
        if invoker not in self.invokers:
            return 404
        entries = [{"aefId": "AEFother", "apiId": "other", "prefSecurityMethods": ["OAUTH"]}] + [
            {"aefId": self.ids["AEF"], "apiId": api_id, "prefSecurityMethods": ["OAUTH"]}
            for api_id, api in list(self.apis.items())
            if (invoker, api["apiName"]) not in self.revoked
        ]
        return 200, JSON, json.dumps({"securityInfo": entries, "notificationDestination": self.root}).encode()

    def log(self, request):
        invoker, entries = request.body["apiInvokerId"], request.body["logs"]
        if invoker in self.offboarded:
            return problem(404, "Invoker not exist")
        if any(self.apis.get(log["apiId"], {}).get("apiName") != log["apiName"] for log in entries):
            return problem(404, "Service API not exist")
        document = self.logs.get(invoker, []) + entries
        time.sleep(0.02)  # Between its read and its write.
        if len(json.dumps(document)) > self.LARGEST_DOCUMENT:
            cause = "Resulting document after update is larger than 16777216"
            return problem(500, "An exception occurred in inserting invocation logs", cause=cause)
        self.logs[invoker] = document
        return created(f"{self.root}{request.path}/1", request.body)

    def register(self, request):
        if request.body["regSec"] != self.secret or (self.secret in self.used and self.ids):
            return problem(403, "regSec is unknown or used")
        self.used.add(self.secret)
        self.apis, body = {}, request.body | {"apiProvDomId": "domain"}
        for function in body["apiProvFuncs"]:
            role = function["apiProvFuncRole"]
            function["apiProvFuncId"] = self.ids[role] = role + secrets.token_hex(15)
            function["regInfo"]["apiProvCert"] = self.certify(
                function["regInfo"]["apiProvPubKey"], self.ids[role]
            )
        return created(f"{self.root}{request.path}/r1", body)

    def update(self, body):
        functions = {function["apiProvFuncId"]: function["regInfo"] for function in body["apiProvFuncs"]}
        assert (functions.keys(), body["suppFeat"]) == (set(self.ids.values()), "0")
        for name, information in functions.items():
            if information["apiProvPubKey"] != self.signed[name]:
                information["apiProvCert"] = self.certify(information["apiProvPubKey"], name)
        return 200, JSON, json.dumps(body).encode()

    def certify(self, signing_request, name):
        self.signed[name], self.serials[name] = signing_request, x509.random_serial_number()
        certificate = x509.CertificateBuilder(
            x509.load_pem_x509_certificate(self.authority.cert_pem.bytes()).subject,
            x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)]),
            x509.load_pem_x509_csr(signing_request.encode()).public_key(),
            self.serials[name],
            (start := datetime.now(UTC) - (self.ages.pop(0) if self.ages else timedelta(seconds=30))),
            start + self.LIFE,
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
        # TS 29.122 clause 4.4.2.2.1, which the schema does not express.
        assert not (request.body.get("maximumNumberOfReports") == 1 and "monitorExpireTime" in request.body)
        path = f"{request.path}/{len(self.made)}"
        self.made[path] = request.body
        return created(self.root + path, request.body)

    def notify(self, path, uri=None, **body):
        own = {"subscription" if "subscriptions" in path else "transaction": self.root + path}
        return httpx.post(uri or self.made[path]["notificationDestination"], json=own | body, trust_env=False)
