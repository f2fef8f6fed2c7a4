import contextlib
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.management import CommandError

from apps.core.capif import catalogue, provider, renewal
from apps.core.capif.models import Provider
from apps.core.outbox.http import Failure
from apps.core.outbox.models import Remote
from apps.core.runtime.commands import DatabaseCommand, comma_list


class Command(DatabaseCommand):
    help = "Registers at the CAPIF core, and publishes or withdraws our APIs. Each step is safe to repeat."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "step", choices=["register", "publish", "withdraw", "renew", "deregister", "status"]
        )
        parser.add_argument(
            "--secret-file", type=Path, metavar="FILE", help="register: the core's regSec for us"
        )
        parser.add_argument(
            "--token-key",
            type=Path,
            metavar="FILE",
            help="register: the certificate or public key that the core signs tokens with, as PEM",
        )
        parser.add_argument(
            "--folder",
            type=Path,
            default=settings.VAE_DATA_DIR / "capif",
            help="the first register: where our keys and certificates go (%(default)s)",
        )
        parser.add_argument(
            "--force",
            action="store_true",
            help="deregister: forget the registration even if the core keeps it",
        )
        parser.add_argument(
            "--apis",
            type=comma_list,
            metavar="NAME,NAME",
            help="publish and withdraw: only these (default: all)",
        )

    def handle(self, *, step: str, apis: list[str] | None, **options: Any) -> None:
        ours = Provider.objects.first()
        try:
            if step == "register":
                self.register(ours, options["secret_file"], options["token_key"], options["folder"])
            elif ours is None and step in ("publish", "renew"):
                raise CommandError("Enter the core with `vae addremote`, and run `vae capif register` first.")
            elif ours and step == "publish":
                provider.publish(ours, _chosen(ours, apis))
            elif ours and step == "withdraw":
                provider.withdraw(ours, apis and list(_chosen(ours, apis)))
            elif ours and step == "renew":
                renewal.renew(ours)
            elif ours and step == "deregister":
                provider.deregister(ours, options["force"])
        except Failure as failure:
            raise CommandError(f"CAPIF: {failure}") from None
        except OSError as error:
            raise CommandError(f"Cannot use {error.filename}: {error.strerror}.") from None
        if ours := Provider.objects.first():
            published = ", ".join(sorted(ours.api_ids)) or "none"
            self.stdout.write(f"Registered at {ours.core} as the AEF {ours.aef_id}. Published: {published}")
            with contextlib.suppress(Failure):  # The next lines tell it.
                renewal.adopt(ours)
            if ours.expires_at:
                tense = "expired" if ours.has_expired else "expire"
                self.stdout.write(f"Our certificates {tense} at {ours.expires_at:%Y-%m-%d %H:%M} UTC.")
            if ours.renewal_error:
                self.stdout.write(f"The last renewal failed: {ours.renewal_error}.")
        else:
            self.stdout.write("Not registered.")

    def register(
        self, ours: Provider | None, secret: Path | None, key_file: Path | None, folder: Path
    ) -> None:
        try:
            key = provider.public_key(key_file.read_bytes()) if key_file else ""
        except ValueError:
            raise CommandError(f"{key_file} holds no PEM certificate or public key.") from None
        if ours:
            ours.token_key = key or ours.token_key
            ours.save(update_fields=["token_key"])
            self.register_again(ours, _secret_in(secret) if secret else "")
            return
        if not (core := Remote.in_use("capif").first()):
            raise CommandError("Enter the core first: vae addremote core --kind capif --api-root URL")
        if not secret or not key:
            raise CommandError("The first registration needs --secret-file and --token-key.")
        provider.register(core, _secret_in(secret), key, folder.resolve())

    def register_again(self, ours: Provider, secret: str) -> None:
        """A renewal keeps our ids, so only a core that refuses one gets a new registration."""
        try:
            renewal.adopt(ours)
            known = provider.stored_secret(ours)
            if secret and not known:
                provider.store_secret(ours.folder, secret)
            if ours.is_due or (secret and secret != known):
                renewal.renew(ours)
        except provider.Refusal:
            if not secret:
                raise
            new = provider.register(ours.core, secret, ours.token_key, Path(ours.folder))
            self.stdout.write(
                "Registered anew. Invokers need a security context for the new AEF. Ask the core's "
                f"operator to remove the registration {ours.registration_id} with the AEF {ours.aef_id}."
            )
            offered = catalogue.descriptions(new.aef_id)
            provider.publish(new, {name: offered[name] for name in offered if name in ours.api_ids})


def _secret_in(file: Path) -> str:
    text = file.read_text("utf-8-sig", "replace").strip()
    if not (text and text.isascii() and text.isprintable()):
        raise CommandError(f"{file} must hold the secret alone, on one line of ASCII.")
    return text


def _chosen(ours: Provider, names: list[str] | None) -> dict[str, dict[str, Any]]:
    offered = catalogue.descriptions(ours.aef_id)
    if names is not None and (not names or set(names) - offered.keys()):
        raise CommandError(f"--apis takes a list of {', '.join(offered)}.")
    return {name: offered[name] for name in names or offered}
