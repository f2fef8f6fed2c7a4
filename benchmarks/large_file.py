"""Sends a 1 GiB file through fetch and download, and prints how far each process's memory grew.

Run it on Linux, as `python -m benchmarks.large_file`.
"""

import hashlib
import os
import sys
import tempfile
import threading
import time
from contextlib import closing
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx

from benchmarks.stage import family, megabytes
from tests.support.parties import DISTRIBUTIONS, OAuthClient, Vehicle
from tests.support.server import Server
from tests.vae.file_distribution.conftest import circle, entry

ALLOWED = 50  # MB


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, closing(Server(folder)) as server:
        digest, block = hashlib.sha256(), os.urandom(2**20)
        with Path(folder, "large.bin").open("wb") as file:
            for _ in range(1024):
                file.write(block)
                digest.update(block)
        origin = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        server.start()
        app, fleet = OAuthClient(server, "app"), OAuthClient(server, "device")
        vehicle = Vehicle(server, fleet.token).register().move(48, 11)
        before = {pid: megabytes(pid, "VmRSS") for pid in family(server.main.popen.pid)}
        for pid in before:
            Path(f"/proc/{pid}/clear_refs").write_text("5")  # The kernel's peak starts again from here.

        started = time.monotonic()
        files = [entry(f"http://127.0.0.1:{origin.server_port}/large.bin")]
        app.create(
            DISTRIBUTIONS,
            {"fileLists": files, "geoArea": circle(48, 11, 100), "maxBitrate": "1 Tbps", "maxDelay": 0},
        )
        frame = vehicle.read(600)
        fetched, received = time.monotonic(), hashlib.sha256()
        with httpx.stream(
            "GET", frame["url"], headers={"Authorization": f"Bearer {fleet.token}"}, trust_env=False
        ) as response:
            for chunk in response.iter_raw():
                received.update(chunk)
        print(f"fetch {fetched - started:.1f} s, download {time.monotonic() - fetched:.1f} s")
        vehicle.close()

        growth = {pid: megabytes(pid, "VmHWM") - resident for pid, resident in before.items()}
        for pid, grown in growth.items():
            name = Path(f"/proc/{pid}/comm").read_text().strip()
            print(f"{name:<12}{before[pid]:5.0f} MB, grew by {grown:.1f} MB")
        if not digest.hexdigest() == received.hexdigest() == frame["sha256"]:
            sys.exit("The file was changed on its way.")
        if max(growth.values()) >= ALLOWED:
            sys.exit(f"A process grew by {ALLOWED} MB or more.")


if __name__ == "__main__":
    main()
