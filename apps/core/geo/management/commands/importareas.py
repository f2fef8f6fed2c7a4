from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.core.management import CommandError

from apps.core.geo import geojson
from apps.core.geo.services import load_areas
from apps.core.runtime.commands import DatabaseCommand, comma_list


class Command(DatabaseCommand):
    help = "Loads or updates named areas from GeoJSON, all or nothing."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, help="a FeatureCollection, a Feature or a bare geometry")
        naming = parser.add_mutually_exclusive_group()
        naming.add_argument("--id-property", metavar="NAME", help="the property that holds each geoId")
        naming.add_argument(
            "--id", dest="geo_id", metavar="GEOID", help="load the whole file as this one area"
        )
        parser.add_argument(
            "--services", type=comma_list, metavar="ID,ID", help="the V2X services offered there"
        )

    def handle(
        self, *, file: Path, id_property: str | None, geo_id: str | None, services: list[str] | None, **_: Any
    ) -> None:
        try:
            with file.open("rb") as stream:
                raw = stream.read(geojson.MAX_FILE_SIZE + 1)
            shapes = geojson.read_areas(raw, id_property=id_property, geo_id=geo_id, fallback_id=file.stem)
        except OSError as error:
            raise CommandError(f"Cannot read {file}: {error.strerror}.") from None
        except geojson.AreaFileError as error:
            raise CommandError(f"{file}: {error} Nothing was loaded.") from None
        self.stdout.write(load_areas(shapes, services))
