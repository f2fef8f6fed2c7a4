"""What the commands that act as a client share."""

import base64
import hashlib
import json
import os
import shutil
import tempfile
from argparse import ArgumentParser
from pathlib import Path
from typing import IO, Any

import aiohttp
from django.conf import settings
from django.core.management import BaseCommand, CommandError

from apps.core.outbox.http import describe


class Unreachable(CommandError):
    """A fault that may pass."""


class ClientCommand(BaseCommand):
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "--credentials",
            type=Path,
            metavar="FILE",
            help="the output of `vae addclient --json` (default: $VAE_CLIENT_ID and $VAE_CLIENT_SECRET)",
        )
        parser.add_argument(
            "--api", default=settings.VAE_API_ROOT, metavar="URL", help="API root (%(default)s)"
        )


def read_credentials(file: Path | None) -> dict[str, str]:
    names = ("client_id", "client_secret")
    if file is None:
        credentials = {name: os.environ.get(f"VAE_{name.upper()}", "") for name in names}
        if not all(credentials.values()):
            raise CommandError(
                "Give --credentials FILE, as written by `vae addclient NAME --role ROLE --json`."
            )
        return credentials
    try:
        content = json.loads(file.read_bytes())
        return {name: str(content[name]) for name in names}
    except OSError as error:
        raise CommandError(f"Cannot read {file}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise CommandError(f"{file} must be JSON with client_id and client_secret.") from None


async def fetch_token(http: aiohttp.ClientSession, api: str, credentials: dict[str, str]) -> str:
    url = f"{api.rstrip('/')}/oauth2/token"
    try:
        async with http.post(url, data={"grant_type": "client_credentials", **credentials}) as response:
            if response.status == 401:
                raise CommandError(
                    f"{api} does not accept these credentials. Were they made for this server?"
                )
            if response.status != 200:
                error = Unreachable if response.status >= 500 else CommandError
                raise error(f"{url} answered with status {response.status}.")
            return (await response.json())["access_token"]
    except (aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError):
        raise CommandError(f"--api must be an http or https URL, not {api!r}.") from None
    except (aiohttp.ClientError, OSError) as error:
        raise Unreachable(
            f"{describe(error, http.timeout.total or 0)}. Is `vae serve` running at {api}?"
        ) from None


async def fetch_file(
    http: aiohttp.ClientSession, token: str, frame: dict[str, Any], folder: Path | None
) -> str:
    """Downloads and checks the file of a `file` frame, and says what became of it."""
    digest, patience = hashlib.sha256(), aiohttp.ClientTimeout(sock_read=60)
    async with http.get(
        frame["url"], headers={"Authorization": f"Bearer {token}"}, timeout=patience
    ) as response:
        if response.status != 200:
            raise CommandError(f"the server answered {response.status}")
        with tempfile.TemporaryFile() as draft:
            async for chunk in response.content.iter_any():
                digest.update(chunk)
                draft.write(chunk)
            if digest.hexdigest() != frame["sha256"]:
                raise CommandError("its SHA-256 is wrong")
            where = (
                f"as {_keep(draft, folder / digest.hexdigest())}"
                if folder
                else "and dropped it (see --files)"
            )
    return f"downloaded: {frame['fileSize']} bytes with the right SHA-256, {where}"


def _keep(draft: IO[bytes], path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft.seek(0)
    with path.open("wb") as file:
        shutil.copyfileobj(draft, file)
    return path


def success_report(message: dict[str, Any]) -> dict[str, Any]:
    ids = {"destAddr": message["oriAddr"], "msgId": message["msgId"]}
    return {"type": "report", **ids, "delivSt": "REPT_DELY_SUCCESS"}


def new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=10))


def readable(document: Any) -> str:
    """One line of JSON, followed by its payload if that is text."""
    line = json.dumps(document)
    try:
        text = base64.b64decode(document["payload"], validate=True).decode()
    except (ValueError, KeyError, TypeError):
        return line
    return f"{line}  # {text}" if text and text.isprintable() else line
