"""Times `vae importareas` for each format, and gives it files made to fill memory, under a cap.

Run it on Linux, as `python -m benchmarks.areas [speed] [memory]`.
"""

import gzip
import json
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import shapely

from tests.core.geo import files
from tests.support.server import VAE

COUNT, CORNERS = 10_000, 20
MAX_SECONDS, MAX_RATIO = 10, 13
CAP = 2 * 2**30  # Of address space.
MIB = 2**20


class Result(NamedTuple):
    said: str
    seconds: float
    cpu: float
    megabytes: float


def vae(folder: Path, *arguments: object, cap: int = resource.RLIM_INFINITY) -> Result:
    started = time.monotonic()
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            [*VAE, *map(str, arguments)],
            env=os.environ | {"VAE_DATA_DIR": str(folder / "data"), "DATABASE_URL": "", "REDIS_URL": ""},
            stdout=output,
            stderr=output,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
        )
        usage = os.wait4(process.pid, 0)[2]
        output.seek(0)
        said = output.readline().strip().replace(f"CommandError: {folder}/file: ", "")
    return Result(said, time.monotonic() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def rings(count: int, x: float, y: float, step: float) -> dict[str, list[list[list[float]]]]:
    angles = [2 * math.pi * (corner % CORNERS) / CORNERS for corner in range(CORNERS + 1)]
    circle = [(math.cos(angle) / 2, math.sin(angle) / 2) for angle in angles]
    return {
        f"area-{n}": [
            [[round(x + (n % 316 + u) * step, 6), round(y + (n // 316 + v) * step, 6)] for u, v in circle]
        ]
        for n in range(count)
    }


def samples(count: int) -> Iterator[tuple[str, bytes]]:
    areas = rings(count, 8, 48, 0.01)
    features = (files.feature(name, *each) for name, each in areas.items())
    yield "GeoJSON", json.dumps(files.collection(*features)).encode()
    yield "Shapefile in UTM", files.zipped(files.shapefiles(rings(count, 4e5, 53e5, 1000), code=25832))
    yield (
        "GeoPackage",
        files.geopackage({"a": {name: shapely.Polygon(*each).wkb for name, each in areas.items()}}),
    )
    placemarks = (files.placemark(name, files.kml_polygon(*each)) for name, each in areas.items())
    yield "KMZ", files.zipped({"doc.kml": files.kml(*placemarks)})


def bombs() -> Iterator[tuple[str, Callable[[], bytes]]]:
    def kmz(start: bytes, unit: bytes, mebibytes: int, end: bytes = b"") -> bytes:
        return files.zipped(
            {"doc.kml": b"<kml>" + start + unit * (mebibytes * MIB // len(unit)) + end + b"</kml>"}
        )

    def packed(document: bytes) -> bytes:
        return gzip.compress(document, 1)

    yield "1 GiB in a KMZ", lambda: kmz(b"", b" ", 1024)
    yield "1 GiB in gzip", lambda: packed(bytes(64 * MIB)) * 16
    yield "100,000 files", lambda: files.zipped({f"{n}.kml": "" for n in range(100_000)}, zipfile.ZIP_STORED)
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    yield "Nested entities", lambda: f'<!DOCTYPE kml [<!ENTITY e0 "ha">{entities}]><kml>&e9;</kml>'.encode()
    yield "A name of 250 MiB", lambda: kmz(b"<Placemark><name>", b"a", 250, b"</name></Placemark>")
    yield "An attribute of 250 MiB", lambda: kmz(b"<a b='", b"a", 250, b"'/>")
    yield "Deep XML", lambda: kmz(b"", b"<a>", 250)
    yield "Empty elements", lambda: kmz(b"", b"<a/>", 250)
    yield "Empty placemarks", lambda: kmz(b"", b"<Placemark/>", 250)
    line = b"<Placemark><LineString><coordinates>", b"</coordinates></LineString></Placemark>"
    yield "One endless line", lambda: kmz(line[0], b"1,1 ", 250, line[1])
    yield "Empty JSON objects", lambda: packed(b'{"features":[' + b"{}," * (80 * MIB) + b"{}]}")
    yield "As many as are allowed", lambda: packed(b'{"features":[' + b"{}," * 7_900_000 + b"{}]}")
    arcs = {"type": "Polygon", "arcs": [[0] * 100_000]}
    topology = {"type": "Topology", "arcs": [[[0, 0]] * 100_000], "objects": {"a": arcs}}
    yield "One arc, used over and over", lambda: json.dumps(topology).encode()


def speed() -> bool:
    small: dict[str, float] = {}
    reached = True
    for count in (COUNT, 10 * COUNT):
        for name, raw in samples(count):
            result = imported(raw)
            ratio = result.seconds / small.setdefault(name, result.seconds)
            good = f"({count} new" in result.said and small[name] <= MAX_SECONDS and ratio <= MAX_RATIO
            figures = f"{result.seconds:6.1f} s{result.cpu:6.1f} s of CPU{ratio:6.1f} times"
            print(f"{name:<18}{count:8,}{figures}  {'reached' if good else 'MISSED'}", flush=True)
            reached &= good
    return reached


def memory() -> bool:
    reached = True
    for name, make in bombs():
        result = imported(make(), CAP)
        good = result.said.endswith("Nothing was loaded.") and "not enough memory" not in result.said
        figures = f"{result.cpu:5.1f} s of CPU{result.megabytes:6.0f} MB"
        print(f"{name:<30}{figures}  {'' if good else 'MISSED: '}{result.said[:80]}", flush=True)
        reached &= good
    return reached


@cache
def migrated() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    vae(Path(folder.name), "migrate")
    return folder


def imported(raw: bytes, cap: int = resource.RLIM_INFINITY) -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "file").write_bytes(raw)
        shutil.copytree(migrated().name, folder, dirs_exist_ok=True)
        return vae(folder, "importareas", folder / "file", cap=cap)


if __name__ == "__main__":
    parts = {"speed": speed, "memory": memory}
    verdicts = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(verdicts))
