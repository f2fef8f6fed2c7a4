import os
import secrets
import socket
import ssl
import sys
from argparse import ArgumentParser
from importlib import import_module
from typing import Any

from django.conf import settings
from django.contrib.auth.models import User
from django.core.files.storage import storages
from django.core.management import BaseCommand, CommandError
from django.db import DatabaseError, connection, transaction

from apps.core.clients.models import Role
from apps.core.clients.services import create_client
from apps.core.outbox.egress import is_loopback
from apps.core.runtime.commands import comma_list
from apps.core.runtime.database import restores, schema
from apps.core.runtime.processes import heartbeats, installation, wakeups
from vaeproject.roles import ROLES
from vaeproject.supervisor import supervise


class Command(BaseCommand):
    help = "Starts and supervises the server's roles. Without --only, it migrates the database first."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--host", default=settings.VAE_HOST, help="address to listen on (%(default)s)")
        parser.add_argument("--port", type=int, default=settings.VAE_PORT, help="web port (%(default)s)")
        parser.add_argument(
            "--link-port", type=int, default=settings.VAE_LINK_PORT, help="device link port (%(default)s)"
        )
        parser.add_argument("--only", type=comma_list, metavar=",".join(ROLES), help="start just these roles")

    def handle(self, *, host: str, port: int, link_port: int, only: list[str] | None, **_: Any) -> None:
        roles = list(ROLES) if only is None else only
        if not roles or set(roles) - set(ROLES):
            raise CommandError(f"--only takes a list of {', '.join(ROLES)}, not {','.join(roles)!r}.")
        ports = {role: number for role, number in (("web", port), ("link", link_port)) if role in roles}
        check_listeners(host, ports)
        if (host, port, link_port) != (settings.VAE_HOST, settings.VAE_PORT, settings.VAE_LINK_PORT):
            # The public roots and the egress default follow from these, so the settings are read anew.
            os.environ.update(VAE_HOST=host, VAE_PORT=str(port), VAE_LINK_PORT=str(link_port))
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
        if trouble := wakeups.broker_trouble():
            raise CommandError(trouble)
        try:
            storages["default"]
        except Exception as error:
            raise CommandError(f"VAE_STORAGE_BACKEND and VAE_STORAGE_OPTIONS: {error}") from None
        if only is None:
            schema.migrate()
        else:
            schema.require_current()
        with schema.exclusive():
            restores.move_ids_ahead()
        try:
            installation.prefixes()  # Once, for all roles.
        except ConnectionError as error:
            raise CommandError(str(error).splitlines()[0]) from None
        if only is None:
            self.first_start()

        supervisor_id = secrets.token_hex(8)

        def announce() -> bool:
            try:
                if heartbeats.missing_roles(supervisor_id, roles):
                    return False
                if "web" in roles:
                    socket.create_connection((host, port), timeout=1).close()
            except (OSError, DatabaseError):
                return False
            finally:
                connection.close()
            places = {"web": f"API {settings.VAE_API_ROOT}", "link": f"link {settings.VAE_LINK_ROOT}/link/v1"}
            print("Ready:", ", ".join(places.get(role, role) for role in roles), flush=True)
            return True

        # A forked role has the settings, and one that is spawned reads them anew.
        settings.SUPERVISOR_ID, settings.SUPERVISED_ROLES = supervisor_id, roles
        os.environ.update(VAE_SUPERVISOR_ID=supervisor_id, VAE_SUPERVISED_ROLES=" ".join(roles))
        import_module(settings.ROOT_URLCONF)  # Once, for all of them.
        supervise(roles, announce)

    def first_start(self) -> None:
        with schema.exclusive(), transaction.atomic():
            if User.objects.exists():
                return
            password = secrets.token_urlsafe(16)
            User.objects.create_superuser("operator", password=password)
            client, secret = create_client("first-app", Role.APP)
        print(
            "First start. Keep these; they are shown only once.\n"
            f"  Console:         {settings.VAE_API_ROOT}/admin/\n"
            "  Username:        operator\n"
            f"  Password:        {password}\n"
            f"A first application server, {client}:\n"
            f"  client_id:       {client.application.client_id}\n"
            f"  client_secret:   {secret}\n"
            f"  signing_secret:  {client.signing_secret}",
            flush=True,
        )


def check_listeners(host: str, ports: dict[str, int]) -> None:
    if ports and not (settings.VAE_TLS_CERT or settings.VAE_TLS_PROXY or is_loopback(host)):
        raise CommandError(
            f"Plain HTTP is served only on loopback, not on {host}. Set VAE_TLS_CERT and VAE_TLS_KEY, "
            "or VAE_TLS_PROXY=true if a proxy in front ends TLS."
        )
    if len(set(ports.values())) < len(ports):
        raise CommandError("--port and --link-port must differ.")
    try:
        if settings.VAE_TLS_CERT:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(settings.VAE_TLS_CERT, settings.VAE_TLS_KEY, password="")
    except ssl.SSLError:
        raise CommandError(
            "VAE_TLS_CERT and VAE_TLS_KEY are not a PEM certificate and its unencrypted key."
        ) from None
    try:
        ssl.create_default_context(cafile=settings.VAE_EGRESS_CA_FILE)
    except ssl.SSLError:
        raise CommandError("VAE_EGRESS_CA_FILE holds no PEM certificate.") from None
    for role, port in ports.items():
        flag = "--port" if role == "web" else "--link-port"
        if not 0 < port < 65536:
            raise CommandError(f"{flag} must be between 1 and 65535, not {port}.")
        try:
            # Granian would share a taken port with another Granian, so try it here.
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            socket.create_server(address, family=family).close()
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise CommandError(f"Cannot listen on {host}:{port} ({flag}): {reason}.") from None
