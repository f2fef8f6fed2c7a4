"""The rows on what a downlink costs, and on what further link and worker processes change."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from urllib.parse import urlsplit

from benchmarks import load, stage, traffic
from benchmarks.measuring import Line, Run
from benchmarks.stage import PAYLOAD, Stage, in_batches, until

VEHICLES, RATE, SECONDS = 1000, 200, 6
BUSIER = (500, 1000)


async def _downlink_cost(run: Run, links: int) -> Callable[..., Awaitable[float]]:
    """Milliseconds of CPU for each, in all processes and PostgreSQL. What they use when idle counts too."""
    ours = await run.ours()
    more = [await asyncio.to_thread(ours.server.start_more, "link") for _ in range(links - 1)]
    ports = [ours.link_port, *(urlsplit(root).port or 0 for root in more)]
    path = ours.subscribe("37")
    await in_batches(
        load.Vehicle(f"car-{n}").register(ports[n % links], ours.fleet.token, "37") for n in range(VEHICLES)
    )
    requests = [
        load.post(path, {"ueId": f"car-{n}", "payload": PAYLOAD}, ours.app.token) for n in range(VEHICLES)
    ]

    async def measure(rate: int = RATE) -> float:
        reports: list[bytes] = []
        run.receiver.got = reports.append
        poster, before = traffic.Poster(ours.port), ours.cpu_seconds()
        await traffic.paced(rate, SECONDS, lambda number: poster.post(requests[number % VEHICLES]))
        await poster.finish()
        await until(lambda: len(reports) >= rate * SECONDS)
        if set(reports) != {b'"SUCCESS"'}:
            raise RuntimeError("A downlink has failed.")
        return (ours.cpu_seconds() - before) * 1000 / len(reports)

    return measure


async def _accepting_cost(run: Run) -> Callable[[], Awaitable[float]]:
    """The same for a vehicle that is away, so that nothing is delivered or reported."""
    ours = await run.ours()
    request = load.post(ours.subscribe("37"), {"ueId": "away", "payload": PAYLOAD}, ours.app.token)

    async def measure() -> float:
        poster, before = traffic.Poster(ours.port), ours.cpu_seconds()
        await traffic.paced(RATE, SECONDS, lambda _: poster.post(request))
        await poster.finish()
        return (ours.cpu_seconds() - before) * 1000 / (RATE * SECONDS)

    return measure


async def cpu(run: Run) -> AsyncIterator[Line]:
    measure, accept = await _downlink_cost(run, 1), await _accepting_cost(run)
    cost, part, *busier = await run.alternate(measure, accept, *[partial(measure, rate) for rate in BUSIER])
    yield Line(f"CPU for a downlink and its report, at {RATE} a second", cost, "ms")
    yield Line("Of that, accepting and committing it", part, "ms")
    for rate, less in zip(BUSIER, busier, strict=True):
        yield Line(f"A downlink and its report at {rate:,} a second", less, "ms")


async def links(run: Run) -> AsyncIterator[Line]:
    one, two, four = await run.alternate(*[await _downlink_cost(run, count) for count in (1, 2, 4)])
    yield Line("CPU for a downlink with 2 link processes, against 1", two, "ms", one, at_most=1.3)
    yield Line("The same with 4", four, "ms", one, at_most=1.3)


async def workers(run: Run) -> AsyncIterator[Line]:
    """Two cores leave a second worker no time of its own, so this shows only how the work divides."""
    ours: Stage = await run.ours()
    await asyncio.to_thread(ours.server.start_more, "worker")
    pids = [each.role_pid("worker") for each in (ours.server.main, *ours.server.others)]
    ours.subscribe("up")
    vehicles = await in_batches(ours.vehicle(f"car-{n}", "up") for n in range(100))

    async def measure() -> tuple[float, float]:
        before = list(map(stage.cpu_seconds, pids))
        rate = await traffic.uplink_rate(vehicles, run.receiver, 500)
        used = [stage.cpu_seconds(pid) - start for pid, start in zip(pids, before, strict=True)]
        return rate, max(used) / sum(used) * 100

    [(rate, share)] = await run.alternate(measure)
    yield Line("Uplinks to one notifUri, with two workers", rate, "/s")
    yield Line("The busier worker's part of their CPU", share, "%", at_most=70)
