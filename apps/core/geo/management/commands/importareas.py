from argparse import ArgumentParser
from dataclasses import fields
from pathlib import Path
from typing import Any

from django.core.management import CommandError

from apps.core.geo.importing import loading, reading, sources
from apps.core.geo.importing.job import ROAD_EVENT_BUFFER, AreaFileError, Options
from apps.core.runtime.commands import DatabaseCommand, comma_list


class Command(DatabaseCommand):
    help = f"Loads or updates named areas, all or nothing, from {sources.FORMATS}."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add = parser.add_argument
        add("file", type=Path, help="a file, a zip of such files, or a folder")
        naming = parser.add_mutually_exclusive_group()
        naming.add_argument("--id-property", metavar="NAME", help="the property that holds each geoId")
        naming.add_argument(
            "--id", dest="geo_id", metavar="GEOID", help="load the whole file as this one area"
        )
        add("--id-prefix", metavar="TEXT", help="put this before each geoId")
        add("--merge", action="store_true", help="join features that have the same id")
        add("--services", type=comma_list, metavar="ID,ID", help="the V2X services offered there")
        add(
            "--buffer",
            type=float,
            metavar="METRES",
            help=f"widen lines and points by this much to each side (WZDx: {ROAD_EVENT_BUFFER} by default)",
        )
        add("--fill-lines", action="store_true", help="load the ground inside closed lines")
        add("--radius-property", metavar="NAME", help="the property that holds each point's radius, or none")
        add("--layer", metavar="NAME", help="read only this table, shapefile or KML folder")
        add("--crs", metavar="CODE", help="the coordinate system, such as EPSG:25832, whatever the file says")
        add("--swap-axes", action="store_true", help="the file has the latitude or northing first")
        add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1252")
        add("--allow-partial", action="store_true", help="load one page of a longer list, with a warning")
        add("--strict", action="store_true", help="refuse the file, and neither repair nor skip a feature")
        add("--dry-run", action="store_true", help="report what would be loaded, and change nothing")

    def handle(self, *, file: Path, services: list[str] | None, dry_run: bool = False, **flags: Any) -> None:
        options = Options(**{each.name: flags[each.name] for each in fields(Options) if each.name in flags})
        try:
            job = reading.read(sources.on_disk(file), options)
            report = loading.rehearse(job) if dry_run else loading.load(job, services)
        except OSError as error:
            raise CommandError(f"Cannot read {error.filename or file}: {error.strerror}.") from None
        except AreaFileError as error:
            raise CommandError(f"{file}: {error} Nothing was loaded.") from None
        self.stdout.write("\n".join(report))
