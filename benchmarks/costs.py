"""Prints what each kind of traffic costs each role, in production mode. Sizing starts from these figures.

Run it on Linux, as `python -m benchmarks.costs`.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import closing
from statistics import median

import psycopg
import uvloop

from benchmarks import load, stage, traffic
from benchmarks.stage import PAYLOAD, Stage, until
from benchmarks.traffic import City
from tests.support.services import Services

VEHICLES, AREAS, SECONDS, ROUNDS = 5000, 100, 10, 3
ROLES = ("web", "link", "worker")


class Meter:
    """CPU of each role and of PostgreSQL in microseconds, and the database's size in bytes."""

    def __init__(self, ours: Stage) -> None:
        self.pids = [*map(ours.server.main.role_pid, ROLES), *ours.database_pids()]
        self.url = ours.server.environment["DATABASE_URL"]

    def read(self) -> list[float]:
        with psycopg.connect(self.url) as database:
            [(size,)] = database.execute("SELECT pg_database_size(current_database())")
        return [*(stage.cpu_seconds(pid) * 1e6 for pid in self.pids), size]

    async def during(self, work: Awaitable[object]) -> list[float]:
        before = self.read()
        await work
        return [end - start for start, end in zip(before, self.read(), strict=True)]


def show(work: str, figures: list[float]) -> None:
    print(f"{work:<46}" + "".join(f"{round(figure):11,}" for figure in figures), flush=True)


async def measure(town: City) -> None:
    ours, meter, notified = town.stage, Meter(town.stage), []
    ours.receiver.got = notified.append
    poster = traffic.Poster(ours.port)

    def position(n: int) -> None:
        at = town.centre(n % AREAS)
        town.vehicles[n % VEHICLES].send(at | {"lat": at["lat"] + secrets.randbelow(1000) / 1e6})

    def uplink(n: int) -> None:
        town.vehicles[n % VEHICLES].send(
            {"type": "uplink", "id": "1", "serviceId": "city", "payload": PAYLOAD}
        )

    def downlink(n: int, **target: str) -> None:
        poster.post(load.post(town.paths[n % AREAS], target | {"payload": PAYLOAD}, ours.app.token))

    async def send(rate: int, act: Callable[[int], None]) -> None:
        notified.clear()
        await traffic.paced(rate, SECONDS, act)
        await until(lambda: act is position or len(notified) >= rate * SECONDS)

    async def per_second(work: Awaitable[object], seconds: float) -> list[float]:
        return [figure / seconds for figure in await meter.during(work)]

    print(f"{'Microseconds of CPU':<46}" + "".join(f"{name:>11}" for name in (*ROLES, "PostgreSQL", "bytes")))
    empty = await per_second(asyncio.sleep(20), 20)
    joining = await meter.during(town.populate(VEHICLES))
    show("Connect, register and give a position", [figure / VEHICLES for figure in joining])
    await asyncio.sleep(5)
    idle = await per_second(asyncio.sleep(60), 60)
    show("Stay connected for a second", [(a - b) / VEHICLES for a, b in zip(idle, empty, strict=True)])
    for work, rate, act in (
        ("A position", 2000, position),
        ("An uplink", 1000, uplink),
        ("A downlink to one vehicle", 200, lambda n: downlink(n, ueId=f"car-{n % VEHICLES}")),
        (f"A downlink to {VEHICLES // AREAS} vehicles", 20, lambda n: downlink(n, geoId=f"area-{n % AREAS}")),
    ):
        rounds = [await per_second(send(rate, act), SECONDS) for _ in range(ROUNDS)]
        columns = zip(idle, *rounds, strict=True)
        show(f"{work}, at {rate:,} a second", [(median(own) - rest) / rate for rest, *own in columns])
    await poster.finish()


async def main() -> None:
    receiver = load.Receiver()
    await receiver.start()
    with (
        closing(Services()) as services,
        closing(await asyncio.to_thread(Stage, services, receiver)) as ours,
        closing(await City.build(ours, AREAS)) as town,
    ):
        await measure(town)


if __name__ == "__main__":
    stage.allow_many_sockets()
    uvloop.run(main())
