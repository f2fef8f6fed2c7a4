from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management import CommandError

from apps.core.devices import spreadsheet
from apps.core.devices.services.provisioning import load_devices
from apps.core.runtime.commands import DatabaseCommand


class Command(DatabaseCommand):
    help = "Loads devices, their gateway and their groups from CSV, all or nothing."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "file", type=Path, help="with the column ueId, and optionally gateway, groups and msisdn"
        )
        parser.add_argument("--encoding", help="for a file that is not UTF-8 or UTF-16, such as cp1252")

    def handle(self, *, file: Path, encoding: str | None, **_: Any) -> None:
        try:
            with file.open("rb") as stream:
                rows, ignored = spreadsheet.read_devices(stream.read(spreadsheet.MAX_FILE_SIZE + 1), encoding)
            self.stdout.write(load_devices(rows))
        except OSError as error:
            raise CommandError(f"Cannot read {file}: {error.strerror}.") from None
        except spreadsheet.DeviceFileError as error:
            raise CommandError(f"{file}: {error} Nothing was loaded.") from None
        if ignored:
            self.stderr.write(f"Columns ignored: {', '.join(ignored)}")
