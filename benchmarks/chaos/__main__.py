"""Sends numbered traffic through faults, and checks that nothing acknowledged is lost. It needs Linux."""

import argparse
import asyncio
import contextlib
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.chaos.faults import FAILOVER, READ_ONLY, Embedded, Fault, Production
from benchmarks.chaos.parties import World
from benchmarks.chaos.vehicles import MqttVehicle, Vehicle
from benchmarks.stage import until
from tests.support.parties import OAuthClient
from vaeclient import Credentials

RECOVERY = 30.0
QUICK_RECOVERY = {READ_ONLY: 10.0, FAILOVER: 10.0}
ANSWER = 10.0  # While a connection is silent.
VEHICLES, OVER_MQTT = 6, 2
SHORT = ("kill -9 link", "PostgreSQL crashes")
NONE_PICKED = 3  # The exit status if --only matches no fault.
OWN_MOUNTS = ["unshare", "--user", "--map-root-user", "--mount"]


async def endure(world: World, faults: list[tuple[str, Fault]], chance: random.Random) -> list[str]:
    complaints, ledger = [], world.ledger
    await until(lambda: len(ledger.arrived) > 4 * VEHICLES)
    for name, fault in faults:
        await asyncio.sleep(chance.uniform(0.5, 3))
        world.longest_wait = 0.0
        await fault(world, chance)
        ended = time.monotonic()
        with contextlib.suppress(TimeoutError):
            await until(lambda since=ended: ledger.recovery(since) is not None, 3 * RECOVERY)
        took = ledger.recovery(ended)
        outcome = "did not recover" if took is None else f"recovered in {took:4.1f} s"
        print(f"{name:<28}{outcome}; longest wait for an answer {world.longest_wait:4.1f} s", flush=True)
        if took is None or took > (limit := QUICK_RECOVERY.get(name, RECOVERY)):
            complaints.append(f"No recovery within {RECOVERY if took is None else limit:g} s after: {name}")
        if name.startswith(("silent", "forgotten")) and world.longest_wait > ANSWER:
            complaints.append(f"No answer within {ANSWER:g} s during: {name}")
    return complaints


async def run(site: Production | Embedded, options: argparse.Namespace) -> list[str] | None:
    """The complaints, or None if no fault was picked."""
    chance = random.Random(options.seed)
    wanted = SHORT if options.short else options.only or [""]
    faults = [
        each for each in site.faults().items() if any(part in each[0] for part in wanted)
    ] * options.rounds
    if not faults:
        print("No fault of this mode has such a name:", *site.faults(), sep="\n  ")
        return None
    chance.shuffle(faults)
    rights = {"app": ["--positions"], "device": []}
    logins = {
        role: Credentials(**OAuthClient(site.server, role, *own).credentials) for role, own in rights.items()
    }
    apis, links = ([f"http://127.0.0.1:{port}" for port in ports] for ports in zip(*site.ports, strict=True))
    world = World(apis, links, logins)
    async with contextlib.AsyncExitStack() as clients, asyncio.TaskGroup() as tasks:
        for centre in world.centres:
            await clients.enter_async_context(centre)
        await world.start()
        world.vehicles = [Vehicle(world, f"car-{number}") for number in range(VEHICLES)]
        if site.broker:
            world.vehicles += [
                MqttVehicle(world, f"car-{VEHICLES + n}", site.broker.port) for n in range(OVER_MQTT)
            ]
        connections = [tasks.create_task(vehicle.stay_connected()) for vehicle in world.vehicles]
        senders = [tasks.create_task(vehicle.send()) for vehicle in world.vehicles]
        senders.append(tasks.create_task(world.send_doomed()))
        complaints = await endure(world, [] if options.drop else faults, chance)
        if options.drop:
            world.drop_one = True
            await until(lambda: not world.drop_one)
        world.sending = False
        await asyncio.wait(senders, timeout=RECOVERY)
        with contextlib.suppress(TimeoutError):
            await until(lambda: not world.ledger.missing(), RECOVERY)
        for task in connections + senders:
            task.cancel()
    print(*world.ledger.summary(), sep="\n")
    return complaints + world.ledger.missing() + world.ledger.disorder() + world.ledger.given_up()


def main(options: argparse.Namespace) -> int:
    print(f"\n{options.mode.capitalize()} mode, seed {options.seed}", flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = Production(folder) if options.mode == "production" else Embedded(folder, options.disk)
        with contextlib.closing(site):
            complaints = asyncio.run(run(site, options))
        logs = "".join(log.read_text() for log in folder.glob("*.log"))
    if complaints is None:
        return NONE_PICKED
    if complaints and options.logs:
        options.logs.write_text(logs)
    print(*(f"FAILED: {complaint}" for complaint in complaints[:20]), sep="\n", end="\n" * bool(complaints))
    print(f"{len(complaints)} complaints." if complaints else "Nothing was lost, and all came in order.")
    return 1 if complaints else 0


def embedded_with_own_disk() -> int | None:
    """In a mount namespace of its own, on a tmpfs. None if this system allows none."""
    with tempfile.TemporaryDirectory() as disk:
        mounted = [*OWN_MOUNTS, "sh", "-c", 'mount -t tmpfs -o size=48m none "$0" && exec "$@"', disk]
        with contextlib.suppress(FileNotFoundError):
            if subprocess.run([*mounted, "true"], capture_output=True).returncode == 0:
                again = [
                    sys.executable,
                    "-m",
                    __package__,
                    *sys.argv[1:],
                    "--mode",
                    "embedded",
                    "--disk",
                    disk,
                ]
                return subprocess.run([*mounted, *again]).returncode
    print("\nThe full disk is NOT tested: this system allows no private mounts.")
    return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser("make chaos ARGS=...", description=__doc__)
    parser.add_argument("--seed", type=int, default=29486)
    parser.add_argument("--rounds", type=int, default=1, help="how often each fault comes (%(default)s)")
    parser.add_argument("--mode", choices=["production", "embedded"], help="default: both")
    parser.add_argument("--short", action="store_true", help=f"only: {', '.join(SHORT)}")
    parser.add_argument("--only", action="append", metavar="TEXT", help="the faults whose names hold this")
    parser.add_argument("--drop", action="store_true", help="lose one message on purpose, so the check fails")
    parser.add_argument("--logs", type=Path, metavar="FILE", help="keep the servers' logs here if it fails")
    parser.add_argument("--disk", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    verdicts = []
    for mode in [options.mode] if options.mode else ["production", "embedded"][: 2 - options.short]:
        options.mode = mode
        verdict = embedded_with_own_disk() if options.mode == "embedded" and not options.disk else None
        verdicts.append(main(options) if verdict is None else verdict)
    ran = [verdict for verdict in verdicts if verdict != NONE_PICKED]
    sys.exit(any(ran) if ran else NONE_PICKED)
