import json
from argparse import ArgumentParser, ArgumentTypeError
from typing import Any

from django.core.management import CommandError

from apps.core.clients.models import LIMITS, Client, Role
from apps.core.clients.services import create_client
from apps.core.runtime.commands import DatabaseCommand, comma_list


def _count(text: str) -> int:
    if not text.isdecimal() or len(text) > 18:
        raise ArgumentTypeError("must be a whole number of at most 18 digits, with no unit")
    return int(text)


class Command(DatabaseCommand):
    help = "Creates an OAuth2 client and prints its credentials, once."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", help="a label for operators")
        parser.add_argument("--role", required=True, choices=Role.values)
        parser.add_argument(
            "--ids",
            action="append",
            default=[],
            metavar="GLOB",
            help="an appSerId or ueId that it may claim, such as 'car-*'; can be repeated (default: any)",
        )
        parser.add_argument(
            "--services", type=comma_list, metavar="ID,ID", help="the V2X services it may use (default: any)"
        )
        parser.add_argument("--positions", action="store_true", help="let it see where vehicles are")
        parser.add_argument("--release16", action="store_true", help="send it no reception reports")
        for name in LIMITS:
            noun = getattr(Client._meta.get_field(name), "verbose_name", "")
            parser.add_argument(
                f"--{name.replace('_', '-')}",
                type=_count,
                metavar="N",
                help=f"its limit of {noun} (default: VAE_{name.upper()})",
            )
        parser.add_argument(
            "--json", action="store_true", help="print only client_id and client_secret, as JSON"
        )

    def handle(
        self, *, name: str, role: str, ids: list[str], services: list[str] | None, **options: Any
    ) -> None:
        if not name.strip() or len(name) > 255 or not name.isprintable():
            raise CommandError("The name must be 1 to 255 printable characters.")
        if services == [] or "" in ids:
            # An unset shell variable must not grant everything.
            raise CommandError("--ids or --services is empty. Leave it out to allow any.")
        if any("," in pattern for pattern in ids):
            self.stderr.write("A comma in --ids is part of the glob. For several globs, repeat --ids.")
        if Client.objects.filter(name=name).exists():
            self.stderr.write(f"Another client is named {name} too. This one will not see its resources.")
        limits = {limit: options.get(limit) for limit in LIMITS}
        client, secret = create_client(
            name, role, ids, services or [], options["release16"], options.get("positions", False), **limits
        )
        credentials = {"client_id": client.application.client_id, "client_secret": secret}
        if options["json"]:
            self.stdout.write(json.dumps(credentials))
            return
        if role != Role.DEVICE:
            credentials["signing_secret"] = client.signing_secret
        self.stdout.write(f"Created the {role} client {name}. Its client_secret is shown only once.")
        for key, value in credentials.items():
            self.stdout.write(f"  {key + ':':<17}{value}")
