from argparse import ArgumentParser
from typing import Any

from django.conf import settings
from django.core.management import CommandError
from django.db import transaction

from apps.core.clients.models import Client, Role
from apps.core.clients.services import create_client
from apps.core.outbox.models import Remote
from apps.core.runtime.commands import DatabaseCommand
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.models import KINDS, L3G
from apps.msgin5g.gateways.services import has_bearer

NAMES = dict(zip(KINDS, ("sms", "mqtt", "broadcast"), strict=True))


class Command(DatabaseCommand):
    help = "Runs a message gateway beside this server: enters each as the other's client and remote system."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("kind", choices=KINDS, help="l3g is SMS, n3g is MQTT, and bg is broadcast")
        parser.add_argument("--name", help="for binding devices to it (default: sms, mqtt or broadcast)")

    @transaction.atomic
    def handle(self, *, kind: str, name: str | None, **_: Any) -> None:
        name = name or NAMES[kind]
        if server := parcels.server_for(kind):
            self.stdout.write(f"This gateway already works for {server}. Nothing was changed.")
            return
        if Remote.objects.filter(name__in=[name, f"server of {name}"]).exists():
            raise CommandError(f"A remote system is named {name} already. Enable it, or give another --name.")
        gateway, server_login = (
            create_client(f"{name} gateway", Role.GATEWAY),
            create_client(f"server of {name}", Role.PEER),
        )
        _enter(name, kind, server_login, gateway[0], [])
        _enter(f"server of {name}", Remote.Kind.MSG_SERVER, gateway, server_login[0], [kind])
        self.stdout.write(f"Entered the gateway {name}, at {settings.VAE_API_ROOT}.")
        if not has_bearer(kind):
            self.stdout.write(
                f"The server also needs {'VAE_SMPP_URL' if kind == L3G else 'VAE_N3G_MQTT_URL'}."
            )


def _enter(name: str, kind: str, login: tuple[Client, str], caller: Client, serves: list[str]) -> None:
    Remote.objects.create(
        name=name,
        kind=kind,
        api_root=settings.VAE_API_ROOT,
        client_id=login[0].application.client_id,
        client_secret=login[1],
        caller=caller,
        serves=serves,
    )
