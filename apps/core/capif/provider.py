"""Registration and publication at the core (TS 29.222 clauses 8.9 and 8.2). Each is safe to repeat."""

import asyncio
import contextlib
import copy
from pathlib import Path
from typing import Any
from urllib.parse import quote

import orjson
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from django.db import transaction

from apps.core.capif import certificates
from apps.core.capif.certificates import PEM, ROLES, core_for
from apps.core.capif.models import Provider
from apps.core.outbox import remotes
from apps.core.outbox.http import Answer, Failure
from apps.core.outbox.models import Remote
from apps.core.outbox.remotes import RemoteSession

REGISTRATIONS = "/api-provider-management/v1/registrations"
SECRET = "secret"


class Refusal(Failure):
    """The core was reached, and will not do it."""


def public_key(pem: bytes) -> str:
    """Of a certificate or a public key. Raises `ValueError` for anything else."""
    if b"BEGIN CERTIFICATE" in pem:
        key: Any = x509.load_pem_x509_certificate(pem).public_key()
    else:
        key = serialization.load_pem_public_key(pem)
    return key.public_bytes(PEM, serialization.PublicFormat.SubjectPublicKeyInfo).decode()


def call(core: Remote, method: str, path: str, body: Any = None, **options: Any) -> Answer:
    async def ask() -> Answer:
        session = RemoteSession(core)
        try:
            return await session.request(method, path, body, **options)
        finally:
            await session.client.close()

    try:
        return remotes.checked(method, asyncio.run(ask()))
    except remotes.Unsuccessful as error:
        raise (Refusal if error.status in (400, 401, 403, 404) else Failure)(str(error)) from None


def is_verdict(answer: Answer, *statuses: int) -> bool:
    """The core's own word. A proxy before it sends no ProblemDetails, and its refusal may pass."""
    return answer.status in statuses and bool(answer.document.keys() & {"title", "detail", "cause"})


def enrolment(secret: str, functions: list[dict[str, Any]]) -> dict[str, Any]:
    return {"regSec": secret, "apiProvFuncs": functions, "apiProvDomInfo": "VAE server", "suppFeat": "0"}


def registration_path(provider: Provider) -> str:
    return f"{REGISTRATIONS}/{quote(provider.registration_id, safe='')}"


def stored_secret(provider: Provider) -> str:
    """An update of the registration must quote it."""
    path = Path(provider.folder, SECRET)
    return path.read_text("ascii", "replace").strip() if path.exists() else ""


def store_secret(folder: str | Path, secret: str) -> None:
    certificates.write(Path(folder, SECRET), secret.encode())


def register(core: Remote, secret: str, token_key: str, folder: Path) -> Provider:
    """It takes the place of an earlier registration, once the core has granted it."""
    certificates.make_keys(folder)
    requests = {role: certificates.signing_request(folder, role) for role in ROLES}
    functions = [{"apiProvFuncRole": role, "regInfo": {"apiProvPubKey": requests[role]}} for role in ROLES]
    caller = copy.copy(core)
    if again := Provider.objects.exists():
        caller.certificate = ""  # The core would turn away an expired one.
    headers = {"Authorization": f"Bearer {secret}"}
    answer = call(caller, "POST", REGISTRATIONS, enrolment(secret, functions), headers=headers)
    try:
        granted = {function["apiProvFuncRole"]: function for function in answer.document["apiProvFuncs"]}
        ids = {role: granted[role]["apiProvFuncId"] for role in ROLES}
        credentials = {
            role: certificates.granted(
                folder, role, requests[role], granted[role]["regInfo"]["apiProvCert"], again
            )
            for role in ROLES
        }
        number = answer.headers.get("Location", "").rpartition("/")[2] or answer.document["apiProvDomId"]
    except (KeyError, TypeError, AttributeError):
        raise Failure("Its answer lacks an id or a certificate for one of our functions") from None
    with transaction.atomic():
        Provider.objects.all().delete()
        provider = Provider.objects.create(
            core=core,
            registration_id=number,
            function_ids=ids,
            token_key=token_key,
            folder=str(folder),
            credentials=credentials,
        )
    store_secret(folder, secret)
    certificates.announce(provider)
    return provider


def _service_apis(provider: Provider, api_id: str = "") -> str:
    path = f"/published-apis/v1/{quote(provider.function_ids['APF'], safe='')}/service-apis"
    return f"{path}/{quote(api_id, safe='')}" if api_id else path


def _read_published(provider: Provider) -> None:
    """The core's list counts, since we may have lost an answer."""
    try:
        listed = orjson.loads(call(core_for(provider, "APF"), "GET", _service_apis(provider)).body)
        provider.api_ids = {api["apiName"]: api["apiId"] for api in listed}
    except (ValueError, KeyError, TypeError):
        raise Failure("Its list of our published APIs cannot be read") from None
    provider.save(update_fields=["api_ids"])


def publish(provider: Provider, descriptions: dict[str, dict[str, Any]]) -> None:
    _read_published(provider)
    for name, description in descriptions.items():
        if api_id := provider.api_ids.get(name):
            call(
                core_for(provider, "APF"),
                "PUT",
                _service_apis(provider, api_id),
                description | {"apiId": api_id},
            )
        else:
            call(core_for(provider, "APF"), "POST", _service_apis(provider), description)
    _read_published(provider)


def withdraw(provider: Provider, names: list[str] | None = None) -> None:
    _read_published(provider)
    for name in [name for name in provider.api_ids if not names or name in names]:
        call(core_for(provider, "APF"), "DELETE", _service_apis(provider, provider.api_ids.pop(name)))
        provider.save(update_fields=["api_ids"])


def deregister(provider: Provider, force: bool = False) -> None:
    """With `force`, we forget the registration even if the core keeps it."""
    with contextlib.suppress(Failure):  # After a lost answer, the core no longer knows our APF.
        withdraw(provider)
    try:
        call(core_for(provider, "AMF"), "DELETE", registration_path(provider))
    except Failure as failure:
        if not force:
            raise Failure(f"{failure}. With --force, the registration is forgotten all the same") from None
    with transaction.atomic():
        provider.core.certificate = ""
        provider.core.save()
        provider.delete()
