from argparse import ArgumentParser
from typing import Any

from django.conf import settings
from django.core.management import CommandError
from django.db import transaction
from django.utils import timezone

from apps.core.clients.models import Client, Role
from apps.core.clients.services import create_client
from apps.core.outbox.models import Remote
from apps.core.runtime.commands import DatabaseCommand
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.models import KINDS, missing_setting
from apps.msgin5g.registration import remotes

NAMES = dict(zip(KINDS, ("sms", "mqtt", "broadcast"), strict=True))


class Command(DatabaseCommand):
    help = "Runs a message gateway beside this server: enters each as the other's client and remote system."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("kind", choices=KINDS, help="l3g is SMS, n3g is MQTT, and bg is broadcast")
        parser.add_argument("--name", help="for binding devices to it (default: sms, mqtt or broadcast)")

    @transaction.atomic
    def handle(self, *, kind: str, name: str | None, **_: Any) -> None:
        name = name or NAMES[kind]
        pair = Remote.objects.filter(name__in=[name, f"server of {name}"])
        if {remote.kind for remote in pair} == {kind, remotes.SERVER}:
            pair.update(api_root=settings.VAE_API_ROOT, enabled=True, updated_at=timezone.now())
        elif server := parcels.server_for(kind):
            raise CommandError(f"This gateway already works for the remote system {server}.")
        elif pair:
            raise CommandError(f"Another remote system is named {name}. Give another --name.")
        else:
            gateway = create_client(f"{name} gateway", Role.GATEWAY)
            ourselves = create_client(f"server of {name}", Role.PEER)
            _enter(name, kind, ourselves, gateway[0], [])
            _enter(f"server of {name}", remotes.SERVER, gateway, ourselves[0], [kind])
        self.stdout.write(
            f"The gateway {name} is at {settings.VAE_API_ROOT}. Run this again if that changes."
        )
        if setting := missing_setting(kind):
            self.stdout.write(f"The server also needs {setting}.")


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
