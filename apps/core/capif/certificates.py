"""Our functions' keys and certificates.

The keys never change and never leave the folder. The certificates are in the database, so each machine with
a copy of the folder has a renewed one at once.
"""

import copy
import os
import secrets
import tempfile
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from apps.core.capif.models import Credential, Provider
from apps.core.outbox.http import Failure
from apps.core.outbox.models import Remote

ROLES = ("AMF", "APF", "AEF")
PEM = serialization.Encoding.PEM


def write(path: Path, content: bytes) -> None:
    """Whole or not at all, and for our user alone."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        draft.write(content)
        draft.flush()
        os.fsync(draft.fileno())
    Path(draft.name).replace(path)


def unusable(folder: str, error: OSError) -> Failure:
    return Failure(f"Cannot use our keys in {folder}: {error.strerror}")


def _key_file(folder: str | Path, role: str) -> Path:
    return Path(folder, f"{role.lower()}.key")


def _key(folder: str | Path, role: str) -> Any:
    try:
        return serialization.load_pem_private_key(_key_file(folder, role).read_bytes(), None)
    except (ValueError, TypeError):
        raise Failure(f"{_key_file(folder, role)} holds no unencrypted PEM key") from None


def make_keys(folder: Path) -> None:
    """They are on disk before the core certifies them, and are used again after a failed attempt."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for role in ROLES:
        if not _key_file(folder, role).exists():
            key, form = rsa.generate_private_key(65537, 2048), serialization.PrivateFormat.PKCS8
            write(_key_file(folder, role), key.private_bytes(PEM, form, serialization.NoEncryption()))


def signing_request(folder: str | Path, role: str, fresh: bool = False) -> str:
    """The same text each time, unless it is `fresh`: OpenCAPIF signs only one that differs from the last."""
    name = [x509.NameAttribute(x509.NameOID.COMMON_NAME, role)]
    name += [x509.NameAttribute(x509.NameOID.ORGANIZATIONAL_UNIT_NAME, secrets.token_hex(8))] * fresh
    request = x509.CertificateSigningRequestBuilder().subject_name(x509.Name(name))
    return request.sign(_key(folder, role), hashes.SHA256()).public_bytes(PEM).decode()


def granted(folder: str | Path, role: str, request: str, pem: Any, renewed: bool = False) -> Credential:
    """A `renewed` one gets a file of its own, which a process that has not heard of it cannot overwrite."""
    try:
        certificate = x509.load_pem_x509_certificate(pem.encode())
    except (ValueError, AttributeError):
        raise Failure(f"There is no readable certificate for our {role}") from None
    if certificate.public_key() != _key(folder, role).public_key():
        raise Failure(f"The certificate for our {role} is not for its key")
    version = f"-{certificate.fingerprint(hashes.SHA256()).hex()[:12]}" * renewed
    return {"request": request, "certificate": pem, "file": f"{role.lower()}{version}.pem"}


def in_folder(folder: str) -> dict[str, Credential]:
    """Those of a registration from before the database held them."""
    found = {}
    for role in ROLES:
        text = Path(folder, f"{role.lower()}.pem").read_text("ascii", "replace")
        pem = text.removeprefix(_key_file(folder, role).read_text("ascii", "replace"))
        found[role] = granted(folder, role, signing_request(folder, role), pem)
    return found


def core_for(provider: Provider, role: str) -> Remote:
    """The core tells our functions apart by their certificates."""
    core, credential = copy.copy(provider.core), provider.credentials.get(role)
    path = Path(provider.folder, credential["file"] if credential else f"{role.lower()}.pem")
    core.certificate = str(path)
    if credential:
        try:
            content = _key_file(provider.folder, role).read_bytes() + credential["certificate"].encode()
            if not path.exists() or path.read_bytes() != content:
                write(path, content)
        except OSError as error:
            raise unusable(provider.folder, error) from None
    return core


def announce(provider: Provider) -> None:
    """Writes the files here, and has every process leave its connections with the AEF's last certificate."""
    callers = {role: core_for(provider, role) for role in ROLES}
    callers["AEF"].save(update_fields=["certificate", "updated_at"])
