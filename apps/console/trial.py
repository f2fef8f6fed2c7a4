"""What the commands that act as a client share."""

import base64
import json
import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.management import BaseCommand, CommandError

import vaeclient
from vaeclient import Client, Credentials, CredentialsError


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
    try:
        credentials = Credentials.load(file)
    except CredentialsError as error:
        advice = "Give --credentials FILE, as written by `vae addclient NAME --role ROLE --json`."
        raise CommandError(str(error) if file else advice) from None
    return {"client_id": credentials.client_id, "client_secret": credentials.client_secret}


def new_client(credentials: dict[str, str], api: str, link: str | None = None) -> Client:
    """Someone is watching, so a refusal is told at once and a lost connection is soon tried again."""
    try:
        login = Credentials(credentials["client_id"], credentials["client_secret"])
        return Client(login, api=api, link=link, timeout=10, patience=0, longest_pause=2)
    except ValueError as error:
        raise CommandError(f"--{error}") from None  # Its text begins with the argument's name.


@contextmanager
def as_command_errors() -> Iterator[None]:
    try:
        yield
    except vaeclient.VaeError as error:
        passing = isinstance(error, vaeclient.Unreachable) or getattr(error, "status", 0) >= 500
        raise (Unreachable if passing else CommandError)(str(error)) from None


def say_trying_again(fault: vaeclient.VaeError) -> None:
    print(f"{fault} Trying again.", file=sys.stderr, flush=True)


def readable(document: Any) -> str:
    """One line of JSON, followed by its payload if that is text."""
    line = json.dumps(document)
    try:
        text = base64.b64decode(document["payload"], validate=True).decode()
    except (ValueError, KeyError, TypeError):
        return line
    return f"{line}  # {text}" if text and text.isprintable() else line
