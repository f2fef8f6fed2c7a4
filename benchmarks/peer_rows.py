"""The rows beside NATS JetStream, whose ratios are reported and not judged, and one message's latency."""

import copy
import time
from collections.abc import AsyncIterator, Awaitable
from datetime import UTC, datetime
from statistics import median
from urllib.parse import urlsplit
from uuid import uuid4

import orjson
import psycopg

from benchmarks import load, nats, traffic
from benchmarks.measuring import Line, Run
from benchmarks.stage import PAYLOAD, Stage, in_batches


def _commit_ms(ours: Stage) -> float:
    """One small insert, in the same database and at the same pace."""
    with psycopg.connect(ours.server.environment["DATABASE_URL"], autocommit=True) as connection:
        connection.execute("CREATE TABLE commits (payload text)")
        times = []
        for _ in range(30):
            time.sleep(0.1)
            started = time.monotonic()
            connection.execute("INSERT INTO commits VALUES (%s)", [PAYLOAD])
            times.append((time.monotonic() - started) * 1000)
    return median(times)


def _cold_and_warm() -> tuple[float, str, float]:
    """How much slower plain Python is on a core that has been idle, as for a lone message."""

    def took(pause: float) -> float:
        if pause:
            time.sleep(pause)
        started = time.perf_counter()
        copy.deepcopy({"uri": urlsplit(f"http://a/{started}")._asdict(), "at": [str(datetime.now(UTC))] * 5})
        return (time.perf_counter() - started) * 1e6

    return median(took(0.1) for _ in range(30)), "µs", median(took(0) for _ in range(300))


async def latency(run: Run) -> AsyncIterator[Line]:
    ours, port = await run.ours(), run.stack.enter_context(nats.server())
    path, client = ours.subscribe("37"), await load.HttpClient().connect(ours.port)
    vehicle, publisher = await ours.vehicle("car", "37"), await nats.Client().join(port, "as")
    await publisher.create_stream()
    consumer = await (await nats.Client().join(port, "car")).consume("car")

    def from_frames(party: load.Vehicle | nats.Client) -> traffic.Listen:
        return lambda take: setattr(party, "got", lambda frame: take(frame["payload"]))

    def at_receiver(take: traffic.Take) -> None:
        run.receiver.got = lambda body: body.startswith(b"{") and take(orjson.loads(body)["payload"])

    def uplink(payload: str) -> None:
        vehicle.send(
            {"type": "uplink", "id": "1", "serviceId": "37", "payload": payload, "msgId": uuid4().hex}
        )

    def downlink(payload: str) -> Awaitable[bytes]:
        return client.call(load.post(path, {"ueId": "car", "payload": payload}, ours.app.token))

    up, down, theirs = await run.alternate(
        lambda: traffic.one_at_a_time(uplink, at_receiver),
        lambda: traffic.one_at_a_time(downlink, from_frames(vehicle)),
        lambda: traffic.one_at_a_time(
            lambda payload: publisher.call(publisher.packet(f"{nats.STREAM}.car", {"payload": payload})),
            from_frames(consumer),
        ),
    )
    yield Line("One uplink with a msgId, idle", up, "ms")
    yield Line("One downlink, idle, beside NATS", down, "ms", theirs)
    if run.services:
        yield Line("One small commit in the same database", _commit_ms(ours), "ms")
    yield Line("Plain Python after such a pause, against in a loop", *_cold_and_warm())


async def jetstream(run: Run) -> AsyncIterator[Line]:
    ours, port = await run.ours(), run.stack.enter_context(nats.server())
    publisher = await nats.Client().join(port, "as")
    await publisher.create_stream()
    body = {"ueId": "car-7", "payload": PAYLOAD}
    request = load.post(ours.subscribe("down"), body, ours.app.token)

    async def publish() -> float:
        clients = [await nats.Client().join(port, f"as-{number}") for number in range(16)]
        return await traffic.call_rate(
            {each: each.packet(f"{nats.STREAM}.car-7", body) for each in clients}, 3
        )

    rate, theirs = await run.alternate(lambda: traffic.request_rate(ours.port, request, 3), publish)
    yield Line("Accept a 300-byte downlink, beside NATS", rate, "/s", theirs)

    body, in_area = {"geoId": "everyone", "payload": PAYLOAD}, {"type": "subscribe", "geoId": "everyone"}
    request = load.post(ours.subscribe("all"), body, ours.app.token)
    vehicles = await in_batches(ours.vehicle(f"bus-{n}", "all", in_area) for n in range(2000))
    joined = await in_batches((nats.Client().join(port, f"bus-{n}") for n in range(2000)), 50)
    consumers = await in_batches((each.consume("all") for each in joined), 50)
    client = await load.HttpClient().connect(ours.port)
    took, theirs = await run.alternate(
        lambda: traffic.fan_out_ms(vehicles, lambda: client.call(request)),
        lambda: traffic.fan_out_ms(
            consumers, lambda: publisher.call(publisher.packet(f"{nats.STREAM}.all", body))
        ),
        rounds=run.rounds * 2,
    )
    yield Line("One message to 2,000 vehicles, beside NATS", took, "ms", theirs)
