from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from apps.core.devices.services import erasure
from apps.core.runtime.commands import DatabaseCommand


class Command(DatabaseCommand):
    help = "Removes all that the server holds about a device. This cannot be undone."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("ue_id", metavar="UEID", help="the whole ueId, in its own letter case")

    def handle(self, *, ue_id: str, **_: Any) -> None:
        if not ue_id:  # An unset shell variable would match every record that names no device.
            raise CommandError("The ueId is empty.")
        if not (count := erasure.erase(ue_id)):
            raise CommandError(
                f"Nothing is held about {ue_id}. A ueId must match in whole and in letter case."
            )
        self.stdout.write(f"Erased {ue_id}: {count} record{'s' * (count != 1)}.")
