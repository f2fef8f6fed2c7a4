"""Sends numbered traffic through faults, and checks that nothing acknowledged is lost. It needs Linux."""

import argparse
import asyncio
import contextlib
import random
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import uvloop

from benchmarks.chaos import bulk, noise
from benchmarks.chaos.course import RECOVERY, SHOWN, Course
from benchmarks.chaos.faults import JAM, NOISE, Embedded, Production
from benchmarks.chaos.jam import Crowd
from benchmarks.chaos.ledger import Stream
from benchmarks.chaos.parties import World
from benchmarks.chaos.road import DRIVERS, Driver, Road
from benchmarks.chaos.vehicles import MqttVehicle, Vehicle
from benchmarks.stage import allow_many_sockets, cpu_seconds, until
from tests.support.parties import OAuthClient
from vaeclient import Credentials

VEHICLES, OVER_MQTT = 6, 2
SHORT = ("kill -9 link", "PostgreSQL crashes")
CROWD, SUBSCRIPTIONS, FEW = 100, 100, 8  # --short has few of both.
NONE_PICKED = 3  # The exit status if --only matches no fault.
OWN_MOUNTS = ["unshare", "--user", "--map-root-user", "--mount"]


async def populate(world: World, site: Production | Embedded, options: argparse.Namespace) -> None:
    world.vehicles = [Vehicle(world, f"car-{number}") for number in range(VEHICLES)]
    if site.broker:
        world.vehicles += [
            MqttVehicle(world, f"car-{VEHICLES + n}", site.broker.port) for n in range(OVER_MQTT)
        ]
    if options.long:
        deliveries, rate = await bulk.subscribe(world), options.rate / bulk.VEHICLES
        world.bulk_vehicles = [
            bulk.BulkVehicle(world, f"bulk-{number}", deliveries, rate) for number in range(bulk.VEHICLES)
        ]


async def begin(world: World, crowd: Crowd) -> None:
    """Waits until every kind of traffic flows. Of the bulk load, that would take long."""

    def silent() -> list[Stream]:
        own = (each for each in world.ledger.tracks.items() if each[0][0] not in (bulk.UP, bulk.DOWN))
        return [stream for stream, track in own if track.newest < 0]

    try:
        await until(lambda: crowd.cams_heard and world.ledger.copies.accepted and not silent())
    except TimeoutError:
        raise RuntimeError(f"The traffic did not begin: {world.stalls(silent())[:SHOWN]}") from None


async def run(site: Production | Embedded, options: argparse.Namespace) -> list[str] | None:
    """The complaints, or None if no fault was picked."""
    chance = random.Random(options.seed)
    roles = {
        "app": ["app", "--positions"],
        "device": ["device"],
        noise.APP: ["app"],
        noise.DEVICE: ["device"],
    }
    parties = {name: OAuthClient(site.server, *role) for name, role in roles.items()}
    logins = {name: Credentials(**party.credentials) for name, party in parties.items()}
    world = World(site.ports, logins, {name: party.token for name, party in parties.items()})
    crowd, tenant = Crowd(world, options.crowd), noise.NoisyTenant(world, options.subscriptions)
    known = site.faults() | {JAM: crowd.jam, NOISE: tenant.flood}
    wanted = SHORT if options.short else options.only or [""]
    faults = [each for each in known.items() if any(part in each[0] for part in wanted)] * options.rounds
    if not faults:
        print("No fault of this mode has such a name:", *known, sep="\n  ")
        return None
    ledger, cpu_before = world.ledger, time.process_time()
    course = Course(world, chance, options.messages if options.long else 0, options.rate)
    async with contextlib.AsyncExitStack() as clients, asyncio.TaskGroup() as tasks:
        for centre in world.centres:
            await clients.enter_async_context(centre)
        await world.start()
        await populate(world, site, options)
        await tenant.subscribe()
        road = Road(world)
        drivers = [Driver(world, f"driver-{number}", road) for number in range(DRIVERS)]
        world.road_users = [*drivers, crowd, *crowd.neighbours, *tenant.vehicles]
        vehicles = world.vehicles + world.bulk_vehicles + world.road_users
        connections = [tasks.create_task(vehicle.stay_connected()) for vehicle in vehicles]
        sending = [*world.vehicles, *world.bulk_vehicles, *drivers, crowd, tenant]
        senders = [tasks.create_task(each.send()) for each in sending]
        senders.append(tasks.create_task(world.send_doomed()))
        await until(lambda: all(vehicle.ready.is_set() for vehicle in vehicles))
        await begin(world, crowd)
        if options.drop:
            world.to_drop = {"uplink", bulk.UP} if options.long else {"uplink"}
            await until(lambda: not world.to_drop)
        else:
            await course.run(faults)
        world.stop_sending()
        await asyncio.wait(senders, timeout=RECOVERY)
        with contextlib.suppress(TimeoutError):
            await until(lambda: not ledger.missing(), RECOVERY)
        for task in connections + senders:
            task.cancel()
    print(*course.summary() * options.long, *ledger.summary(), sep="\n")
    if options.long and isinstance(site, Production):
        seconds, own = time.monotonic() - course.began, time.process_time() - cpu_before
        relays = cpu_seconds(site.network.pid())
        print(f"In {seconds:.0f} s, the generator used {own:.1f} s of CPU, and the relays {relays:.1f} s")
    lost = world.stalls(world.awaited) + ledger.missing() + site.unstored()
    return lost + ledger.disorder() + ledger.given_up() + ledger.false_reports() + world.complaints


def keep_logs(folder: Path, target: Path | None) -> Path:
    target = target or Path(tempfile.mkdtemp(prefix="vae-chaos-")) / "servers.log"
    logs = sorted(folder.glob("*.log"))
    target.write_text("".join(f"==> {log.name} <==\n{log.read_text(errors='replace')}" for log in logs))
    return target


def main(options: argparse.Namespace) -> int:
    print(f"\n{options.mode.capitalize()} mode, seed {options.seed}", flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = Production(folder) if options.mode == "production" else Embedded(folder, options.disk)
        with contextlib.closing(site):
            try:
                complaints = uvloop.run(run(site, options))
            except Exception:  # The servers' logs are needed most then.
                complaints = [f"The run broke off.\n{traceback.format_exc()}"]
        if complaints:
            print(f"The servers' logs are in {keep_logs(folder, options.logs)}")
    if complaints is None:
        return NONE_PICKED
    print(
        *(f"FAILED: {complaint}" for complaint in complaints[:SHOWN]), sep="\n", end="\n" * bool(complaints)
    )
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
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--short", action="store_true", help=f"only: {', '.join(SHORT)}")
    length.add_argument("--long", action="store_true", help="add a bulk load, in production mode")
    parser.add_argument(
        "--messages", type=int, default=1_000_000, metavar="N", help="that --long must carry (%(default)s)"
    )
    parser.add_argument(
        "--rate", type=int, default=1500, metavar="N", help="bulk messages a second in --long (%(default)s)"
    )
    parser.add_argument("--crowd", type=int, metavar="N", help=f"vehicles in the jam ({CROWD})")
    parser.add_argument(
        "--subscriptions", type=int, metavar="N", help=f"of the noisy tenant ({SUBSCRIPTIONS})"
    )
    parser.add_argument("--only", action="append", metavar="TEXT", help="the faults whose names hold this")
    parser.add_argument("--drop", action="store_true", help="lose one message on purpose, so the check fails")
    parser.add_argument(
        "--logs", type=Path, metavar="FILE", help="for the servers' logs if it fails (a temporary one)"
    )
    parser.add_argument("--disk", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if min(options.messages, options.rate, options.rounds) < 1:
        parser.error("--messages, --rate and --rounds must be at least 1")
    if options.crowd is None:
        options.crowd = FEW if options.short else CROWD
    if options.subscriptions is None:
        options.subscriptions = FEW if options.short else SUBSCRIPTIONS
    if options.crowd < 2 or options.subscriptions < 1:
        parser.error("--crowd must be at least 2, and --subscriptions at least 1")
    if options.long and options.mode == "embedded":
        parser.error("--long runs in production mode")
    allow_many_sockets()
    verdicts = []
    modes = ["production"] if options.short or options.long else ["production", "embedded"]
    for mode in [options.mode] if options.mode else modes:
        options.mode = mode
        verdict = embedded_with_own_disk() if options.mode == "embedded" and not options.disk else None
        verdicts.append(main(options) if verdict is None else verdict)
    ran = [verdict for verdict in verdicts if verdict != NONE_PICKED]
    sys.exit(any(ran) if ran else NONE_PICKED)
