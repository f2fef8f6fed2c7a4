"""Registration and publication at the core (TS 29.222 clauses 8.9 and 8.2). Each is safe to repeat."""

import asyncio
import contextlib
import copy
from pathlib import Path
from typing import Any
from urllib.parse import quote

import orjson
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from django.db import transaction

from apps.core.capif.models import Provider
from apps.core.outbox.http import Answer, Failure
from apps.core.outbox.models import Remote
from apps.core.outbox.remotes import RemoteSession

ROLES = ("AMF", "APF", "AEF")
REGISTRATIONS = "/api-provider-management/v1/registrations"
PEM = serialization.Encoding.PEM


def public_key(pem: bytes) -> str:
    """Of a certificate or a public key. Raises `ValueError` for anything else."""
    if b"BEGIN CERTIFICATE" in pem:
        key: Any = x509.load_pem_x509_certificate(pem).public_key()
    else:
        key = serialization.load_pem_public_key(pem)
    return key.public_bytes(PEM, serialization.PublicFormat.SubjectPublicKeyInfo).decode()


def _call(core: Remote, method: str, path: str, body: Any = None, **options: Any) -> Answer:
    async def call() -> Answer:
        session = RemoteSession(core)
        try:
            return await session.request(method, path, body, **options)
        finally:
            await session.client.close()

    answer = asyncio.run(call())
    if not answer.ok and (method, answer.status) != ("DELETE", 404):
        raise Failure(answer.explanation)
    return answer


def _as(provider: Provider, role: str) -> Remote:
    """The core tells our functions apart by their certificates."""
    core = copy.copy(provider.core)
    core.certificate = str(Path(provider.folder, f"{role.lower()}.pem"))
    return core


def _write(path: Path, content: bytes) -> None:
    path.touch(mode=0o600)
    path.write_bytes(content)


def _signing_request(role: str, folder: Path) -> dict[str, Any]:
    """The key is on disk before the core certifies it, and is used again after a failed attempt."""
    path = folder / f"{role.lower()}.key"
    if not path.exists():
        new = rsa.generate_private_key(65537, 2048)
        _write(path, new.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    key: Any = serialization.load_pem_private_key(path.read_bytes(), None)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, role)])
    request = x509.CertificateSigningRequestBuilder().subject_name(name).sign(key, hashes.SHA256())
    return {"apiProvFuncRole": role, "regInfo": {"apiProvPubKey": request.public_bytes(PEM).decode()}}


def register(core: Remote, secret: str, token_key: str, folder: Path) -> Provider:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    functions = [_signing_request(role, folder) for role in ROLES]
    body = {"regSec": secret, "apiProvFuncs": functions, "apiProvDomInfo": "VAE server", "suppFeat": "0"}
    answer = _call(core, "POST", REGISTRATIONS, body, headers={"Authorization": f"Bearer {secret}"})
    try:
        granted = {function["apiProvFuncRole"]: function for function in answer.document["apiProvFuncs"]}
        ids = {role: granted[role]["apiProvFuncId"] for role in ROLES}
        for role in ROLES:
            key = (folder / f"{role.lower()}.key").read_bytes()
            _write(folder / f"{role.lower()}.pem", key + granted[role]["regInfo"]["apiProvCert"].encode())
        number = answer.headers.get("Location", "").rpartition("/")[2] or answer.document["apiProvDomId"]
    except (KeyError, TypeError, AttributeError):
        raise Failure("Its answer lacks an id or a certificate for one of our functions") from None
    with transaction.atomic():
        provider = Provider.objects.create(
            core=core, registration_id=number, function_ids=ids, token_key=token_key, folder=str(folder)
        )
        _as(provider, "AEF").save()  # The outbox and the security API call as the AEF.
    return provider


def _service_apis(provider: Provider, api_id: str = "") -> str:
    path = f"/published-apis/v1/{quote(provider.function_ids['APF'], safe='')}/service-apis"
    return f"{path}/{quote(api_id, safe='')}" if api_id else path


def _read_published(provider: Provider) -> None:
    """The core's list counts, since we may have lost an answer."""
    try:
        listed = orjson.loads(_call(_as(provider, "APF"), "GET", _service_apis(provider)).body)
        provider.api_ids = {api["apiName"]: api["apiId"] for api in listed}
    except (ValueError, KeyError, TypeError):
        raise Failure("Its list of our published APIs cannot be read") from None
    provider.save()


def publish(provider: Provider, descriptions: dict[str, dict[str, Any]]) -> None:
    _read_published(provider)
    for name, description in descriptions.items():
        if api_id := provider.api_ids.get(name):
            _call(
                _as(provider, "APF"), "PUT", _service_apis(provider, api_id), description | {"apiId": api_id}
            )
        else:
            _call(_as(provider, "APF"), "POST", _service_apis(provider), description)
    _read_published(provider)


def withdraw(provider: Provider, names: list[str] | None = None) -> None:
    _read_published(provider)
    for name in [name for name in provider.api_ids if not names or name in names]:
        _call(_as(provider, "APF"), "DELETE", _service_apis(provider, provider.api_ids.pop(name)))
        provider.save()


def deregister(provider: Provider) -> None:
    with contextlib.suppress(Failure):  # After a lost answer, the core no longer knows our APF.
        withdraw(provider)
    _call(_as(provider, "AMF"), "DELETE", f"{REGISTRATIONS}/{quote(provider.registration_id, safe='')}")
    with transaction.atomic():
        provider.core.certificate = ""
        provider.core.save()
        provider.delete()
