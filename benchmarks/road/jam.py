"""The row in which every vehicle of a jam is relayed the CAMs of all the others."""

import asyncio
import contextlib
import math
import os
import re
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from itertools import count
from statistics import median
from typing import Any

import orjson

from benchmarks import load, stage, traffic
from benchmarks.measuring import Line, Run
from benchmarks.road import parties
from benchmarks.road.ledger import spread
from benchmarks.road.parties import CAMS, DENMS, Application, Car, Stopwatch, on_schedule, wait_for
from tests.support.parties import OAuthClient

LENGTH, FAR, DOWNLINKS, RECOVERY = 450, 50_000, 200, 5
READS = 20  # Of each socket, a second.
CAM_START, DENM_START = b'"AgIA', b'"AgEA'  # In base64: the version, the type, and a small station id.
PING_START = b"read-"
RELAYED_ID = re.compile(rb'"id":"(d-[0-9]{18})"')
ACK_START = load.masked(b'{"type":"ack","id":"d-%b"}' % bytes(18))[:-22]  # Up to the id.
FRAME = b'{"id":"d-1000000","type":"downlink","serviceId":"36","payload":"%s"}'


class Tally(asyncio.Protocol):
    """Takes over a connection, and counts the CAMs in its raw bytes. It parses only frames with a DENM."""

    acknowledges = False  # The relayed CAMs too.

    def __init__(self, transport: Any, got_denm: Callable[[dict[str, Any]], object] = len) -> None:
        self.transport, self.got_denm = transport, got_denm
        self.cams, self.lost, self._rest, self._ping = 0, False, b"", b""

    def data_received(self, data: bytes) -> None:
        data = self._rest + data
        end = data.rfind(b"}") + 1
        self._rest = data[end:]
        self.cams += data.count(CAM_START, 0, end)
        if self.acknowledges and (ids := RELAYED_ID.findall(data, 0, end)):
            self.transport.write(ACK_START + (b'"}' + ACK_START).join(ids) + b'"}')
        at = 0
        while (at := data.find(DENM_START, at, end)) >= 0:
            start, at = data.rfind(b"{", 0, at), data.find(b"}", at) + 1
            self.got_denm(orjson.loads(data[start:at]))
        if (at := data.rfind(PING_START)) > 0:  # As every WebSocket client does, it answers pings.
            ping = data[at : at + data[at - 1]]
            if len(ping) == data[at - 1] and ping != self._ping:
                self._ping = ping
                self.transport.write(load.masked(ping, 0x8A))

    def connection_lost(self, error: Exception | None) -> None:
        self.lost = True


class Crowd:
    """The jam's connections. They are read in turns, since a read for each frame would be the limit."""

    def __init__(self, run: Run, connections: list[Any], send: Callable[[Any, bytes], object]) -> None:
        self.run, self.connections, self._send = run, connections, send
        self.tallies = [Tally(each.transport) for each in connections]
        self._sockets = [each.transport.get_extra_info("socket").fileno() for each in connections]
        for tally in self.tallies:
            tally.acknowledges = bool(run.sizes.jam_acks)
            tally.transport.set_protocol(tally)

    def read_at_once(self, wanted: bool) -> None:
        for tally in self.tallies:
            if not tally.transport.is_closing():
                tally.transport.resume_reading() if wanted else tally.transport.pause_reading()

    async def jam(self) -> float:
        """Has each vehicle send a CAM a second. Returns the relayed frames a second that arrive meanwhile."""
        size, seconds, started = len(self.tallies), self.run.sizes.jam_seconds, time.monotonic()
        self.read_at_once(False)
        with self.run.timing():
            await asyncio.gather(
                on_schedule(size, seconds, lambda count: self._send_cam(count % size)),
                on_schedule(size * READS, seconds, lambda count: self._read(count % size)),
            )
        self.read_at_once(True)
        return sum(tally.cams for tally in self.tallies) / (time.monotonic() - started)

    def _send_cam(self, number: int) -> None:
        if not self.tallies[number].transport.is_closing():
            self._send(
                self.connections[number], parties.cam(number, _place(number, len(self.tallies)), True, 0)
            )

    def _read(self, number: int) -> None:
        if not self.tallies[number].transport.is_closing():
            with contextlib.suppress(BlockingIOError, ConnectionError):
                self.tallies[number].data_received(os.read(self._sockets[number], 120_000))

    def close(self) -> None:
        for each in self.connections:
            each.close()


def _place(number: int, vehicles: int) -> float:
    return LENGTH * number / vehicles


class Warnings:
    """DENMs from vehicles in the jam, each of which must reach all the others once."""

    def __init__(self, crowd: Crowd, faults: Counter[str]) -> None:
        self.crowd, self.faults, self._sequence = crowd, faults, count()
        self._arrivals: dict[str, dict[int, float]] = {}
        for number, tally in enumerate(crowd.tallies):
            tally.got_denm = lambda frame, number=number: self._take(number, frame)

    def _take(self, number: int, frame: dict[str, Any]) -> None:
        arrivals = self._arrivals[frame["payload"]]
        self.faults["duplicates"] += number in arrivals
        arrivals.setdefault(number, time.monotonic())
        self.crowd.connections[number].send({"type": "ack", "id": frame["id"]})

    async def time_one(self) -> float:
        """Milliseconds until the last vehicle has it."""
        sequence, cars = next(self._sequence), self.crowd.connections
        sender = sequence % len(cars)
        payload, others = parties.denm(sender, sequence, LENGTH / 2), set(range(len(cars))) - {sender}
        arrivals = self._arrivals[payload] = {}
        started = time.monotonic()
        cars[sender].uplink(DENMS, payload.encode())
        await wait_for(lambda: others <= arrivals.keys(), self.crowd.run.sizes.patience)
        self.faults["vehicles that a DENM missed"] += len(others - arrivals.keys())
        return (max(arrivals.get(number, math.inf) for number in others) - started) * 1000

    async def time_usual(self) -> float:
        """The median of five, or infinity as soon as one misses a vehicle."""
        times = []
        for _ in range(5):
            times.append(await self.time_one())
            if times[-1] == math.inf:
                return math.inf
            await asyncio.sleep(0.4)
        return median(times)

    async def time_in_jam(self) -> float:
        """Reading in turns would add to its time, so for up to half a second every frame is read at once."""
        await asyncio.sleep(self.crowd.run.sizes.jam_seconds / 2)
        self.crowd.read_at_once(True)
        timing = asyncio.create_task(self.time_one())
        await asyncio.wait([timing], timeout=min(0.5, self.crowd.run.sizes.jam_seconds / 4))
        self.crowd.read_at_once(False)
        return await timing


async def _far_downlinks(
    run: Run, ours: stage.Stage, path: str, car: Car, faults: Counter[str], after: float = 0
) -> float:
    """Posts downlinks to a vehicle all at once. Returns the 99th percentile of their times to it."""
    await asyncio.sleep(after)
    watch, application, reports = Stopwatch(), Application(ours.port, run.sizes.patience), []
    car.got, run.receiver.got = lambda frame: watch.stop(frame["payload"]), reports.append
    for _ in range(DOWNLINKS):
        body = {"ueId": car.ue_id, "payload": watch.start(traffic.stamped())}
        application.send(load.post(path, body, ours.app.token))
    await wait_for(lambda: len(reports) >= DOWNLINKS, run.sizes.patience)
    await application.finish()
    faults.update(application.faults)
    faults["far downlinks that are missing"] += watch.missing()
    faults["far downlinks without SUCCESS"] += max(0, DOWNLINKS - reports.count(b'"SUCCESS"'))
    return spread(watch.times_ms())[1]


async def _mosquitto_rate(run: Run) -> float:
    def publish(client: load.MqttClient, payload: bytes) -> None:
        client.transport.write(load.mqtt_publish("cams/jam", FRAME % payload, qos=0))

    with stage.mosquitto() as port:
        clients = await parties.set_up(
            load.MqttClient().join(port, f"car-{n}") for n in range(run.sizes.vehicles)
        )
        await parties.set_up(each.ask(load.mqtt_subscribe("cams/jam", qos=0)) for each in clients)
        with contextlib.closing(Crowd(run, clients, publish)) as crowd:
            return await crowd.jam()


async def jam(run: Run) -> AsyncIterator[Line]:
    size, faults = run.sizes.vehicles, Counter[str]()
    theirs = await _mosquitto_rate(run)
    their_load, run.generator_load = run.generator_load, 0.0
    async with run.briefly(VAE_RELAY=f"{CAMS},{DENMS}") as ours:
        path, other_fleet = ours.subscribe("far"), await asyncio.to_thread(OAuthClient, ours.server, "device")
        [far] = await parties.set_up(
            [Car("far", Counter()).join(ours, other_fleet.token, ["far", CAMS, DENMS], FAR)]
        )
        cars = await parties.set_up(
            Car(f"car-{n}", Counter()).join(ours, ours.fleet.token, [CAMS, DENMS], _place(n, size))
            for n in range(size)
        )
        crowd = Crowd(run, cars, lambda car, payload: car.uplink(CAMS, payload))
        with contextlib.closing(crowd), contextlib.closing(far):
            warnings = Warnings(crowd, faults)
            await _far_downlinks(run, ours, path, far, faults)  # It warms the server up.
            quiet, far_quiet = await warnings.time_usual(), await _far_downlinks(run, ours, path, far, faults)
            memory = parties.peak_megabytes(ours)
            warning = asyncio.create_task(warnings.time_in_jam())
            far_away = asyncio.create_task(
                _far_downlinks(run, ours, path, far, faults, run.sizes.jam_seconds * 0.7)
            )
            rate = await crowd.jam()
            await asyncio.sleep(RECOVERY)
            afterwards = await warnings.time_usual()
            faults["lost connections"] = sum(each.lost for each in (far, *crowd.tallies))
            lines = [
                Line(f"A DENM to the other {size - 1:,} in a jam, beside quiet", await warning, "ms", quiet),
                Line(f"The same {RECOVERY} s after the jam", afterwards, "ms", quiet, at_most=2),
                Line(f"{DOWNLINKS} downlinks 50 km away: p99, beside quiet", await far_away, "ms", far_quiet),
                Line(
                    "The link's peak memory, beside that before the jam",
                    parties.peak_megabytes(ours),
                    "MB",
                    memory,
                ),
                *parties.fault_lines(faults, "Jam"),
            ]
    for line in lines:
        yield line
    yield Line(
        "The generator's load, beside that with Mosquitto", run.generator_load * 100, "%", their_load * 100
    )
    run.generator_load = max(run.generator_load, their_load)
    yield Line("Relayed CAM frames, beside Mosquitto at QoS 0", rate, "/s", theirs, at_least=0.5)
