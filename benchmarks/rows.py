"""Each function measures one row of docs/operators/performance.md, and yields its lines."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import closing
from functools import partial
from statistics import median

import orjson

from benchmarks import decoding, disk, load, reconnect, stage, traffic
from benchmarks.circles import Region
from benchmarks.measuring import Line, Run
from benchmarks.peer_rows import jetstream, latency
from benchmarks.process_rows import cpu, links, workers
from benchmarks.road.jam import jam
from benchmarks.road.rows import capacity, overload, road
from benchmarks.road.tenant import tenant
from benchmarks.stage import PAYLOAD, in_batches, percentile, until
from benchmarks.storage_rows import growth, purge
from benchmarks.traffic import City
from benchmarks.zones import Town
from tests.support.messaging import DELIVER, REGISTRATIONS, message, to
from tests.support.parties import Operator

STOCK_FORM = b"grant_type=client_credentials&client_id=id&client_secret=secret"


async def accept(run: Run, processes: int = 1) -> AsyncIterator[Line]:
    ours, stock = await run.ours(VAE_WEB_WORKERS=processes), run.stock(processes)
    body = {"ueId": "car-7", "payload": PAYLOAD}
    request = load.post(ours.subscribe("down"), body, ours.app.token)
    if stock:
        client = await load.HttpClient().connect(stock[0])
        token = orjson.loads(await client.call(load.post("/oauth2/token", STOCK_FORM)))["access_token"]
    rate, theirs = await run.alternate(
        lambda: traffic.request_rate(ours.port, request, 3),
        stock and (lambda: traffic.request_rate(stock[0], load.post("/messages", body, token), 3)),
    )
    yield Line(f"Accept a 300-byte downlink, web processes: {processes}", rate, "/s", theirs, at_least=8)


def accept2(run: Run) -> AsyncIterator[Line]:
    return accept(run, processes=2)


async def token(run: Run) -> AsyncIterator[Line]:
    ours, stock = await run.ours(), run.stock()
    rate, theirs = await run.alternate(
        lambda: traffic.request_rate(ours.port, load.post("/oauth2/token", ours.token_form), 3, 8),
        stock and (lambda: traffic.request_rate(stock[0], load.post("/oauth2/token", STOCK_FORM), 3, 8)),
    )
    yield Line("Issue a token", rate, "/s", theirs, at_least=150)


async def uplink(run: Run) -> AsyncIterator[Line]:
    ours, stock = await run.ours(), run.stock()
    ours.subscribe("up")
    vehicles = await in_batches(ours.vehicle(f"car-{n}", "up") for n in range(100))
    others = stock and await in_batches(
        load.Vehicle(f"car-{n}").register(stock[1], "", "up") for n in range(100)
    )
    rate, theirs = await run.alternate(
        lambda: traffic.uplink_rate(vehicles, run.receiver, 150),
        others and (lambda: traffic.uplink_rate(others, run.receiver, 8)),
    )
    yield Line("Uplink, from socket to notifUri", rate, "/s", theirs, at_least=25)


async def fanout(run: Run) -> AsyncIterator[Line]:
    ours, port = await run.ours(), run.stack.enter_context(stage.mosquitto())
    body, in_area = {"geoId": "everyone", "payload": PAYLOAD}, {"type": "subscribe", "geoId": "everyone"}
    request = load.post(ours.subscribe("all"), body, ours.app.token)
    vehicles = await in_batches(ours.vehicle(f"car-{n}", "all", in_area) for n in range(2000))
    subscribers = await in_batches((load.MqttClient().join(port, f"car-{n}", "all") for n in range(2000)), 50)
    client, publisher = await load.HttpClient().connect(ours.port), await load.MqttClient().join(port, "as")
    frame = orjson.dumps({"id": "d-1", "type": "downlink", "serviceId": "all"} | body)
    took, theirs = await run.alternate(
        lambda: traffic.fan_out_ms(vehicles, lambda: client.call(request)),
        lambda: traffic.fan_out_ms(subscribers, lambda: publisher.publish("all", frame)),
        rounds=run.rounds * 4,
    )
    yield Line("One message to 2,000 vehicles", took, "ms", theirs, at_most=1)


async def storm(run: Run) -> AsyncIterator[Line]:
    ours = await run.ours()
    await reconnect.hold_messages(ours)
    took = await reconnect.seconds_to_serve(ours)
    yield Line("10,000 vehicles return to 10 held messages each", took, "s", at_most=30)


async def city(run: Run) -> AsyncIterator[Line]:
    town = run.stack.enter_context(closing(await City.build(await run.ours(), 20)))
    await town.populate(1000)

    async def drive() -> tuple[float, ...]:
        with disk.syncs() as syncs:
            ages = await town.drive(1000, 20, 8)
        return *(percentile(each, 0.99) for each in ages), max(syncs)

    [(up, down, sync)] = await run.alternate(drive)
    yield Line("1,000 vehicles: uplink, 99th percentile", up, "ms", at_most=50)
    yield Line("1,000 vehicles: downlink, 99th percentile", down, "ms", at_most=50)
    yield Line("The disk's slowest sync meanwhile", sync, "ms")


async def hanging(run: Run) -> AsyncIterator[Line]:
    """Two servers, since receivers that hang cannot be switched off between rounds."""

    async def side(hung: int) -> Callable[[], Awaitable[float]]:
        ours = await run.ours()
        ours.subscribe("healthy")
        for number in range(hung):
            ours.subscribe("doomed", f"/hang/{number}")
        vehicle = await ours.vehicle("car", "healthy")

        def send(number: int) -> None:
            vehicle.send({"type": "uplink", "serviceId": "healthy", "payload": traffic.stamped()})
            if hung and number % 50 == 0:
                vehicle.send({"type": "uplink", "serviceId": "doomed", "payload": PAYLOAD})

        async def measure() -> float:
            ages: list[float] = []
            run.receiver.got = lambda body: ages.append(traffic.age_ms(orjson.loads(body)["payload"]))
            await traffic.paced(50, 4, send)
            await until(lambda: len(ages) >= 200)
            return median(ages)

        return measure

    beside, alone = await run.alternate(await side(100), await side(0))
    if run.receiver.hung < 100:
        raise RuntimeError("The receivers that hang were not called.")
    yield Line("A healthy receiver beside 100 that hang", beside, "ms", alone, at_most=1.5)


async def scale(run: Run) -> AsyncIterator[Line]:
    async def build(size: int) -> tuple[City, float]:
        ours = await run.ours()
        town = run.stack.enter_context(closing(await City.build(ours, size)))
        await asyncio.to_thread(ours.run, "benchmarks.seed", "deliveries", size * 100)
        await asyncio.sleep(15)  # The link reads past them.
        link = ours.server.main.role_pid("link")
        before = stage.megabytes(link, "VmRSS")
        await town.populate(size)
        await asyncio.sleep(3)
        return town, (stage.megabytes(link, "VmRSS") - before) * 1000 / size

    async def cost(town: City) -> float:
        before = town.stage.cpu_seconds()
        up, down = await town.drive(400, 50, 8)
        return (town.stage.cpu_seconds() - before) * 1000 / (len(up) + len(down))

    (large, each), (small, _) = await build(10_000), await build(1000)
    ours, tenth = await run.alternate(lambda: cost(large), lambda: cost(small))
    yield Line("Ten times the size: CPU per message", ours, "ms", tenth, at_most=1.5)
    yield Line("Memory per idle connection", each, "kB", at_most=50)


async def circles(run: Run) -> AsyncIterator[Line]:
    many, few = [run.stack.enter_context(closing(Region(await run.ours()))) for _ in range(2)]
    await many.fill(10_000)
    await few.fill(1000)
    ours, tenth = await run.alternate(partial(many.cost, 0.5), partial(few.cost, 0.5))
    yield Line("A position among 10,000 circles: CPU", ours, "µs", tenth, at_most=1.5)
    ours, tenth = await run.alternate(partial(many.cost, 30), partial(few.cost, 30))
    yield Line("The same at speed, with the deliveries that it causes", ours, "µs", tenth)


async def zones(run: Run) -> AsyncIterator[Line]:
    many, few = [run.stack.enter_context(closing(Town(await run.ours()))) for _ in range(2)]
    await many.fill(1000)
    await few.fill(100)
    (ours, _), (tenth, _) = await run.alternate(many.drive, few.drive)
    yield Line("A position among 1,000 zones, with no hosts: CPU", ours, "µs", tenth)
    for town in (many, few):
        await town.add_hosts(100)
    (ours, worst), (tenth, _) = await run.alternate(many.drive, few.drive)
    yield Line("The same with 100 HD map hosts", ours, "µs", tenth, at_most=1.5)
    yield Line("From a position to its entry, 99th percentile", worst, "ms", at_most=100)


async def msgin5g(run: Run) -> AsyncIterator[Line]:
    ours = await run.ours()
    ours.app.create(REGISTRATIONS, {"asSvcId": "billing"})
    devices = await in_batches(ours.vehicle(f"meter-{n}", "none") for n in range(100))

    async def measure() -> tuple[float, float]:
        ages: list[float] = []
        poster = traffic.Poster(ours.port)
        for device in devices:
            device.got = lambda frame: ages.append(traffic.age_ms(frame["payload"]))

        def send(number: int) -> None:
            body = message(to("UE", f"meter-{number % 100}"), traffic.stamped(), oriAddr=to("AS", "billing"))
            poster.post(load.post(f"{DELIVER}as-message", body, ours.app.token))

        await traffic.paced(50, 4, send)
        await poster.finish()
        await until(lambda: len(ages) >= 200)
        return median(ages), percentile(ages, 0.99)

    [(usual, worst)] = await run.alternate(measure)
    yield Line("MSGin5G to a device: median", usual, "ms")
    yield Line("MSGin5G to a device: 99th percentile", worst, "ms", at_most=500)


async def idle(run: Run) -> AsyncIterator[Line]:
    pid = (await run.ours()).server.main.popen.pid
    await asyncio.sleep(5)
    before = stage.cpu_seconds(pid)
    await asyncio.sleep(20)
    yield Line("Idle: CPU", (stage.cpu_seconds(pid) - before) / 20 * 100, "% of a core")
    yield Line(
        "Idle: memory", sum(stage.megabytes(each, "Pss", "smaps_rollup") for each in stage.family(pid)), "MB"
    )


async def console(run: Run) -> AsyncIterator[Line]:
    ours = await run.ours()
    ours.subscribe("city")
    await asyncio.to_thread(ours.server.main.stop)
    for table in ("deliveries", "notifications", "receipts", "devices"):
        await asyncio.to_thread(ours.run, "benchmarks.seed", table, 1_000_000)
    await asyncio.to_thread(ours.server.start)
    await asyncio.sleep(30)  # The first sample counts them all.
    http = Operator(ours.server).http
    lists = {
        "message_delivery/downlinkmessagedelivery/": ["", "?q=car-7", "?state=revoked", "?service_id=none"],
        "outbox/notification/": ["", "?q=car-7", "?state=undelivered", "?kind=none", "?p=1000"],
        "devices/receipt/": ["", "?q=car-7", "?answer=refused"],
        "devices/device/": ["", "?q=car-777777", "?presence=online"],
        "": ["", "trace/?q=car-7", "map/"],
    }

    def open_ms(path: str) -> float:
        return http.get(f"/admin/{path}").raise_for_status().elapsed.total_seconds() * 1000

    times = {
        page + query: median(open_ms(page + query) for _ in range(3))
        for page in lists
        for query in lists[page]
    }
    yield Line("Console with a million rows: median page", median(times.values()), "ms")
    slowest = max(times, key=times.__getitem__)
    yield Line(f"Console: slowest, {slowest[-38:]}", times[slowest], "ms", at_most=1000)


async def payloads(run: Run) -> AsyncIterator[Line]:
    times = list(decoding.measure(run.rounds))
    for what, ours, theirs in times:
        yield Line(f"Read a {what}", ours, "µs", theirs)
    yield Line("Read a bare message: the slowest", max(ours for _, ours, _ in times), "µs", at_most=10)


ROWS = {
    row.__name__: row
    for row in (
        road,
        overload,
        capacity,
        jam,
        tenant,
        accept,
        accept2,
        uplink,
        fanout,
        token,
        latency,
        jetstream,
        cpu,
        links,
        workers,
        storm,
        city,
        hanging,
        scale,
        circles,
        zones,
        msgin5g,
        idle,
        purge,
        growth,
        console,
        payloads,
    )
}
