import json
import os
from argparse import ArgumentParser
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from django.core.exceptions import ValidationError
from django.core.management import CommandError
from django.db.models import Q

from apps.console.trial import read_credentials
from apps.core.clients.models import Client
from apps.core.outbox.models import Remote, remote_kinds
from apps.core.outbox.tokens import further_form
from apps.core.runtime.commands import DatabaseCommand, comma_list


class Command(DatabaseCommand):
    help = "Enters another system that this server calls, or replaces the entry of that name."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", help="a label for operators")
        parser.add_argument("--kind", required=True, choices=list(remote_kinds()))
        parser.add_argument(
            "--api-root", required=True, metavar="URL", help="what comes before each API's name"
        )
        parser.add_argument(
            "--credentials",
            type=Path,
            metavar="FILE",
            help="JSON with our client_id and client_secret there, and any further fields for its token "
            "endpoint, such as audience (default: $VAE_CLIENT_ID and $VAE_CLIENT_SECRET, or else no OAuth2)",
        )
        parser.add_argument(
            "--token-url", default="", metavar="URL", help="default: /oauth2/token under the root"
        )
        parser.add_argument(
            "--certificate",
            type=os.path.abspath,
            metavar="FILE",
            help="for mutual TLS: our certificate and key, as PEM",
        )
        parser.add_argument(
            "--domains",
            "--areas",
            "--gateways",
            dest="serves",
            type=comma_list,
            default=[],
            metavar="GLOB,GLOB",
            help="a peer's domains, a broadcast gateway's areas, or which of our gateways a msg-server uses",
        )
        parser.add_argument(
            "--caller", metavar="CLIENT", help="the name or client_id of the client it calls us with"
        )
        parser.add_argument("--scope", default="", help="the OAuth2 scope to ask for")

    def handle(self, *, name: str, credentials: Path | None, **options: Any) -> None:
        given = credentials or os.environ.get("VAE_CLIENT_ID")
        login = {"client_id": "", "client_secret": "", "scope": "", "token_form": ""}
        if given:
            login |= _read_file(credentials) if credentials else read_credentials(None)
        login["scope"] = options["scope"] or login["scope"]
        remote = Remote.objects.filter(name=name).first() or Remote(name=name)
        verb = "Updated" if remote.pk else "Entered"
        for field, value in (
            login | {key: options[key] for key in ("kind", "api_root", "token_url", "serves")}
        ).items():
            setattr(remote, field, value)
        remote.certificate = options["certificate"] or ""
        remote.caller = _client(options["caller"]) if options["caller"] else None
        try:
            remote.full_clean()
        except ValidationError as error:
            field, messages = next(iter(error.message_dict.items()))
            raise CommandError(
                f"{field.replace('_', '-').replace('serves', '--domains')}: {messages[0]}"
            ) from None
        remote.save()
        self.stdout.write(
            f"{verb} {name}, a {remote.get_kind_display()}{'' if given else ', without OAuth2'}."
        )
        if names := ", ".join(parse_qs(remote.token_form)):
            self.stdout.write(f"Its token endpoint also gets: {names}.")


def _read_file(file: Path) -> dict[str, str]:
    """The remote system's fields that a credentials file fills. It may be a pipe, so it is read once."""
    try:
        content = json.loads(file.read_bytes())
        login = {name: str(content[name]) for name in ("client_id", "client_secret")}
    except OSError as error:
        raise CommandError(f"Cannot read {file}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise CommandError(f"{file} must be JSON with client_id and client_secret.") from None
    if not isinstance(scope := content.get("scope") or "", str):
        raise CommandError(f"{file}: scope must be one string, with spaces between its parts.")
    try:
        return login | {"scope": scope, "token_form": further_form(content)}
    except ValueError as error:
        raise CommandError(f"{file}: {error}.") from None


def _client(name: str) -> Client:
    found = list(Client.objects.filter(Q(name=name) | Q(application__client_id=name)))
    if len(found) != 1:
        raise CommandError(
            f"--caller: {len(found)} clients have this name or client_id, where one is needed."
        )
    return found[0]
