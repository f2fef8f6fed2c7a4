"""The installations, and what is done to them. A fault returns once its cause has ended."""

import asyncio
import contextlib
import os
import random
import signal
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from benchmarks.chaos.flood import UE_ID, Flood
from benchmarks.chaos.jam import CAM, DENM
from benchmarks.chaos.network import NetworkProcess
from benchmarks.chaos.parties import World
from benchmarks.stage import until
from tests.support.mosquitto import Mosquitto
from tests.support.parties import b64
from tests.support.server import Process, Server, free_port
from tests.support.services import Services
from tests.support.waiting import eventually

Fault = Callable[[World, random.Random], Awaitable[None]]

READ_ONLY, FAILOVER = "PostgreSQL is read-only", "PostgreSQL fails over"
JAM, NOISE = "a jam", "a noisy tenant"
SETTINGS = {"VAE_RELAY": f"{CAM},{DENM}"}
BROKER_LIMITS = ("max_packet_size 10000", "max_inflight_messages 5")
MOODS = ("hang", "reset", "5xx", "401", "403", "404")
RELAYED = {"PostgreSQL": "DATABASE_URL", "Redis": "REDIS_URL", "the broker": "VAE_MQTT_URL"}
STORES = ["PostgreSQL", "Redis"]
SILENCE = 12.0  # Seconds. Longer than any request may wait.


async def receiver(mood: str, world: World, chance: random.Random) -> None:
    world.mood = mood
    await asyncio.sleep(chance.uniform(4, 6) if mood.isdecimal() else chance.uniform(2, 4))
    world.mood = ""


async def vehicles_drop(world: World, chance: random.Random) -> None:
    for vehicle in world.bulk_vehicles + world.road_users:
        vehicle.drop()
    for vehicle in chance.choices(world.vehicles, k=2 * len(world.vehicles)):
        vehicle.drop()
        await asyncio.sleep(chance.uniform(0, 0.2))


async def outage(
    stop: Callable[[], object], start: Callable[[], object], _: World, chance: random.Random
) -> None:
    await asyncio.to_thread(stop)
    await asyncio.sleep(chance.uniform(1, 4))
    await asyncio.to_thread(start)


async def in_thread(act: Callable[[], object], *_: object) -> None:
    await asyncio.to_thread(act)


async def oversize(world: World, _: random.Random) -> None:
    """A downlink that the broker would throw the server out for."""
    uri, _body = await world.post(
        world.deliveries, {"ueId": world.vehicles[-1].ue_id, "payload": b64(bytes(20_000))}
    )
    await until(lambda: uri in world.ledger.reports, 30)
    if world.ledger.reports[uri] != "FAIL":
        raise RuntimeError("A downlink that the broker cannot carry was not reported as failed.")


class Production:
    """Two supervisors, each with all four roles. They reach each service through a relay."""

    def __init__(self, folder: Path) -> None:
        self.network_process = NetworkProcess()
        self.network_process.start()
        self.flood = Flood()
        self.services = Services()
        self.broker = Mosquitto(folder, *BROKER_LIMITS)
        self.server = Server(folder, services=self.services.urls, VAE_MQTT_URL=self.broker.url, **SETTINGS)
        urls = {label: self.server.environment[name] for label, name in RELAYED.items()}
        self.network = self.network_process.Network(urls)  # type: ignore[attr-defined]
        self.server.environment |= {name: self.network.url(label) for label, name in RELAYED.items()}
        self.server.start()
        self.ports = [(self.server.port, self.server.link_port), (free_port(), free_port())]
        self.server.others.append(self._start(1))

    def _start(self, number: int) -> Process:
        port, link_port = self.ports[number]
        own = {"VAE_PORT": str(port), "VAE_LINK_PORT": str(link_port), "VAE_API_ROOT": self.server.api}
        process = Process([], self.server.environment | own, self.server.folder / f"{free_port()}.log")
        process.wait_until_ready()
        return process

    @property
    def machines(self) -> list[Process]:
        return [self.server.main, *self.server.others]

    async def _pids(self, role: str) -> list[int]:
        """Of both, so that the one at work is among them."""
        return [await asyncio.to_thread(eventually, partial(each.role_pid, role)) for each in self.machines]

    async def kill(self, role: str, world: World, chance: random.Random) -> None:
        first, second = chance.sample(await self._pids(role), 2)
        os.killpg(first, signal.SIGKILL)
        await asyncio.sleep(chance.uniform(0, 1))
        os.killpg(second, signal.SIGKILL)

    async def kill_flooded(self, world: World, chance: random.Random) -> None:
        await self.flood.until_killed(world, partial(self.kill, "web", world, chance))

    def unstored(self) -> list[str]:
        """The floods' 201s without a row. Asked at the end, since the asking would hide recovery time."""
        if not self.flood.accepted:
            return []
        rows = self.server.rows("devices.Delivery", "uid", address=f"ue:{UE_ID}")
        print(f"Under full load: {len(self.flood.accepted):,} answers of 201, and {len(rows):,} rows")
        return self.flood.missing(row["uid"] for row in rows)

    async def _partition(self, stores: list[str], pids: list[int], world: World) -> None:
        if not await asyncio.to_thread(self.network.partition, stores, pids, SILENCE):
            world.complaints.append(f"A partition from {' and '.join(stores)} held up no connection")

    async def cut_off_role(self, role: str, store: str, world: World, _: random.Random) -> None:
        await self._partition([store], await self._pids(role), world)

    async def cut_off_machine(self, world: World, chance: random.Random) -> None:
        partition = asyncio.create_task(
            self._partition(STORES, [chance.choice(self.machines).popen.pid], world)
        )
        await asyncio.sleep(SILENCE / 4)  # What was on its way has arrived by now.
        before = world.ledger.arrivals
        await partition
        if world.ledger.arrivals == before:
            world.complaints.append("Nothing arrived while one machine was cut off")

    def _restart_in_turn(self) -> None:
        self.server.main.stop()
        self.server.main = self._start(0)
        self.server.others[0].stop()
        self.server.others[0] = self._start(1)

    def _fail_over(self) -> None:
        self.services.add_standby(synchronous=True)
        self.services.fail_over()

    def faults(self) -> dict[str, Fault]:
        services, read_only, network = self.services, self.services.set_read_only, self.network
        return {
            **{f"kill -9 {role}": partial(self.kill, role) for role in ("web", "link", "worker", "beat")},
            "kill -9 web under full load": self.kill_flooded,
            "Redis restarts empty": partial(outage, services.redis.close, services.redis.start),
            "PostgreSQL crashes": partial(outage, services.crash_postgres, services.start_postgres),
            FAILOVER: partial(outage, self._fail_over, services.promote),
            READ_ONLY: partial(outage, partial(read_only, True), partial(read_only, False)),
            **{f"silent: {to}": partial(in_thread, partial(network.silence, to, SILENCE)) for to in RELAYED},
            **{f"forgotten: {to}": partial(in_thread, partial(network.forget, to)) for to in RELAYED},
            **{
                f"cut off: {role} from {store}": partial(self.cut_off_role, role, store)
                for role in ("web", "link", "worker")
                for store in STORES
            },
            "cut off: one machine": self.cut_off_machine,
            "the broker restarts empty": partial(
                outage, self.broker.close, partial(self.broker.restart, *BROKER_LIMITS)
            ),
            "an oversized downlink": oversize,
            **{f"receiver: {mood}": partial(receiver, mood) for mood in MOODS},
            "vehicles change links": vehicles_drop,
            "rolling restart": partial(in_thread, self._restart_in_turn),
        }

    def close(self) -> None:
        with contextlib.ExitStack() as stack:
            for close in (self.services.close, self.broker.close, self.network_process.shutdown):
                stack.callback(close)
            self.server.close()


class Embedded:
    broker = None

    def __init__(self, folder: Path, disk: Path | None) -> None:
        """`disk` is a small file system that only this run uses."""
        self.disk = disk
        self.server = Server(folder, services={}, VAE_DATA_DIR=(disk or folder) / "data", **SETTINGS).start()
        self.ports = [(self.server.port, self.server.link_port)]

    def faults(self) -> dict[str, Fault]:
        faults: dict[str, Fault] = {"kill -9 everything": partial(outage, self._kill, self.server.start)}
        if self.disk:
            faults["full disk"] = partial(self._fill, self.disk / "ballast")
        return faults

    def unstored(self) -> list[str]:
        return []

    def _kill(self) -> None:
        for role in ("web", "link", "worker", "beat"):
            os.killpg(self.server.main.role_pid(role), signal.SIGKILL)
        self.server.kill()

    async def _fill(self, ballast: Path, world: World, chance: random.Random) -> None:
        """Until the server has run out of room: its log file has space in it for some time."""
        with contextlib.suppress(OSError), ballast.open("wb", buffering=0) as file:
            while file.write(bytes(4096)):
                pass
        for _ in range(600):
            await asyncio.sleep(0.1)
            if "disk is full" in self.server.log.read_text():
                break
        else:
            raise RuntimeError("The server never ran out of room.")
        await asyncio.sleep(chance.uniform(3, 6))
        await asyncio.to_thread(ballast.unlink)

    def close(self) -> None:
        self.server.close()
