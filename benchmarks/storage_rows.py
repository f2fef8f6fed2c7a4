"""The rows of docs/operators/performance.md on what the database keeps, and how fast it lets go."""

import asyncio
import base64
import os
import secrets
import sqlite3
import time
from collections.abc import AsyncIterator
from contextlib import closing
from datetime import datetime
from typing import Any, NamedTuple

import psycopg

from benchmarks import disk, load, traffic
from benchmarks.measuring import Line, Run
from benchmarks.stage import PAYLOAD, Stage, in_batches, percentile, until
from benchmarks.traffic import City

MILLION = 1_000_000
UPLINKS = 10_000  # In each round of `growth`.
WARMING, MEASURED = 3, 5  # Its rounds. An index uses its freed pages again only after the second VACUUM.


class Purged(NamedTuple):
    rate: float
    ages: list[float]  # Of the messages meanwhile.
    slowest_sync: float


async def purge(run: Run) -> AsyncIterator[Line]:
    downlinks, uplinks = await _top_rates(run)
    top = max(downlinks, uplinks)
    yield Line("Top rate of accepting downlinks", downlinks, "/s")
    yield Line("Top rate of accepting uplinks", uplinks, "/s")

    ours = await run.ours(VAE_PURGE_INTERVAL=5, VAE_COMPACT_AFTER=3600)
    town, part = await City.build(ours, 20), MILLION // 5
    sent = await _under_load(town, MILLION, ("notifications", MILLION, 2))
    yield Line("Purge of a million rows under load", sent.rate, "rows/s", top, at_least=1)
    yield Line("Messages meanwhile, 99th percentile", percentile(sent.ages, 0.99), "ms", at_most=100)
    yield Line("The disk's slowest sync meanwhile", sent.slowest_sync, "ms")

    moved = await _under_load(town, part, ("notifications", part, 0.5))
    yield Line("Move of delivered uplinks under load", moved.rate, "rows/s", uplinks, at_least=1)
    ours.server.environment["VAE_RETENTION_SUCCESS"] = "3600"
    compact = await _under_load(town, part)
    yield Line("Purge of delivered uplinks under load", compact.rate, "rows/s", uplinks, at_least=1)
    held = await _under_load(town, 2 * part, ("deliveries", part, 8), ("receipts", part, 8))
    yield Line("Purge of deliveries and receipts under load", held.rate, "rows/s", top, at_least=1)
    worst = max(percentile(each.ages, 0.99) for each in (moved, compact, held))
    yield Line("Messages during these three, worst 99th percentile", worst, "ms", at_most=100)
    yield Line(
        "The disk's slowest sync meanwhile", max(each.slowest_sync for each in (moved, compact, held)), "ms"
    )


async def _top_rates(run: Run) -> list[float]:
    """On a server of their own, so that what they leave behind is no part of the load."""
    ours = await run.ours()
    request = load.post(ours.subscribe("up"), {"ueId": "absent", "payload": PAYLOAD}, ours.app.token)
    vehicles = await in_batches(ours.vehicle(f"car-{n}", "up") for n in range(100))
    rates = await run.alternate(
        lambda: traffic.request_rate(ours.port, request, 2),
        lambda: traffic.uplink_rate(vehicles, run.receiver, 100),
        rounds=min(run.rounds, 3),
    )
    for vehicle in vehicles:
        vehicle.close()
    await asyncio.to_thread(ours.server.main.stop)
    return rates


async def _under_load(empty: City, count: int, *seeds: tuple[str, int, float]) -> Purged:
    """The first purge comes one interval after the start, when the vehicles are driving."""
    ours = empty.stage
    await asyncio.to_thread(ours.server.main.stop)
    for seed in seeds:
        await asyncio.to_thread(ours.run, "benchmarks.seed", *seed)
    await asyncio.to_thread(os.sync)  # Rows that are days old have long been on the disk.
    await asyncio.to_thread(ours.server.start)
    last = max((row["pk"] for row in ours.server.rows("runtime.Purge", "pk")), default=0)
    drives: list[tuple[float, list[float], float]] = []
    runs: list[dict[str, Any]] = []
    with closing(empty._replace(vehicles=[])) as town:
        await town.populate(200)
        driving_since, deadline = time.time(), time.monotonic() + 300
        while sum(each["removed"] for each in runs) < count:
            if time.monotonic() > deadline:
                raise TimeoutError("The purge has left rows behind.")
            with disk.syncs() as syncs:
                up, down = await town.drive(200, 10, 2)
            drives.append((time.time(), up + down, max(syncs)))
            runs = ours.server.rows("runtime.Purge", "at", "seconds", "removed", pk__gt=last, removed__gt=0)
    began = datetime.fromisoformat(runs[0]["at"]).timestamp() - runs[0]["seconds"]
    ended = datetime.fromisoformat(runs[-1]["at"]).timestamp()
    if began < driving_since:
        raise RuntimeError("The purge began before the load.")
    during = [each for each in drives if each[0] > began]
    ages = [age for _, own, _ in during for age in own]
    return Purged(count / (ended - began), ages, max(sync for *_, sync in during))


async def growth(run: Run) -> AsyncIterator[Line]:
    ours = await run.ours(VAE_PURGE_INTERVAL=1, VAE_COMPACT_AFTER=1)
    ours.subscribe("up")
    vehicles = await in_batches(ours.vehicle(f"car-{n}", "up") for n in range(500))
    arrived: list[bytes] = []
    run.receiver.got = arrived.append
    sizes = []
    for _ in range(WARMING + MEASURED):
        arrived.clear()
        for number in range(UPLINKS):
            payload = base64.b64encode(secrets.token_bytes(300)).decode()
            frame = {"type": "uplink", "id": "1", "serviceId": "up", "payload": payload}
            vehicles[number % len(vehicles)].send(frame)
        await until(lambda: len(arrived) >= UPLINKS)
        deadline = time.monotonic() + 60
        while _ask(ours, "SELECT count(*) FROM outbox_notification"):
            if time.monotonic() > deadline:
                raise TimeoutError("Uplinks have stayed in the outbox.")
            await asyncio.sleep(0.5)
        sizes.append(await asyncio.to_thread(_size, ours))
    for vehicle in vehicles:
        vehicle.close()
    each = (sizes[-1] - sizes[WARMING - 1]) / (MEASURED * UPLINKS)
    yield Line("Database growth for a delivered uplink of 300 bytes", each, "bytes", at_most=600)


def _size(ours: Stage) -> int:
    if not ours.services:  # SQLite uses free pages again by itself.
        return _ask(ours, "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
    _ask(ours, "VACUUM")  # As autovacuum would.
    return _ask(ours, "SELECT pg_database_size(current_database())")


def _ask(ours: Stage, statement: str) -> int:
    database: Any = (
        psycopg.connect(ours.server.environment["DATABASE_URL"], autocommit=True)
        if ours.services
        else sqlite3.connect(next((ours.server.folder / "data").glob("*.sqlite3")))
    )
    with closing(database):
        cursor = database.execute(statement)
        return cursor.fetchone()[0] if cursor.description else 0
