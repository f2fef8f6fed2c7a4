from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management import CommandError

from apps.core.devices import numbers, spreadsheet
from apps.core.devices.services.provisioning import load_devices
from apps.core.runtime.commands import DatabaseCommand


class Command(DatabaseCommand):
    help = "Loads devices, their gateway and their groups from CSV or .xlsx, all or nothing."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "file", type=Path, help="with the column ueId, and optionally gateway, groups and msisdn"
        )
        parser.add_argument("--encoding", help="for a file that is not UTF-8 or UTF-16, such as cp1252")
        parser.add_argument(
            "--region", help="the country of national phone numbers, such as GB (default: VAE_PHONE_REGION)"
        )
        parser.add_argument(
            "--ambiguous",
            choices=numbers.FORMS,
            help="how to read a phone number that can be national or international (default: refuse it)",
        )
        parser.add_argument("--sheet", help="for a workbook in which several sheets have devices")

    def handle(self, *, file: Path, encoding: str | None, **options: Any) -> None:
        try:
            region = None if options.get("region") is None else numbers.read_region(options["region"])
        except ValueError as error:
            raise CommandError(f"--region: {error}") from None
        ambiguous, sheet = options.get("ambiguous") or "", options.get("sheet") or ""
        try:
            with file.open("rb") as stream:
                raw = stream.read(spreadsheet.MAX_FILE_SIZE + 1)
            rows, ignored = spreadsheet.read_devices(
                raw, encoding, region=region, ambiguous=ambiguous, sheet=sheet
            )
            self.stdout.write(load_devices(rows))
        except OSError as error:
            raise CommandError(f"Cannot read {file}: {error.strerror}.") from None
        except spreadsheet.DeviceFileError as error:
            raise CommandError(f"{file}: {error} Nothing was loaded.") from None
        if ignored:
            self.stderr.write(f"Columns ignored: {', '.join(ignored)}")
