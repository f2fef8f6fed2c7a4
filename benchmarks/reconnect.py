"""A fleet that comes back all at once, after its messages have piled up."""

import asyncio
import time
from collections import Counter

import orjson

from benchmarks import load
from benchmarks.stage import PAYLOAD, Stage, until

VEHICLES, HELD = 10_000, 10
AT_ONCE = 500  # Vehicles that are fetching a token or registering. More would only be told to try again.


async def hold_messages(stage: Stage) -> None:
    path = stage.subscribe("37")
    numbers = iter(range(VEHICLES * HELD))

    async def post() -> None:
        client = await load.HttpClient().connect(stage.port)
        for number in numbers:
            body = {
                "ueId": f"car-{number % VEHICLES}",
                "payload": PAYLOAD,
                "duration": "2099-01-01T00:00:00Z",
            }
            await client.call(load.post(path, body, stage.app.token))
        client.close()

    await asyncio.gather(*(post() for _ in range(64)))


async def seconds_to_serve(stage: Stage) -> float:
    """Each fetches a token on a new connection, registers, and has all its messages."""
    request = load.post("/oauth2/token", stage.form_for(stage.fleet))
    got: Counter[str] = Counter()
    vehicles, turns, started = [], asyncio.Semaphore(AT_ONCE), time.monotonic()

    async def come_back(ue_id: str) -> None:
        async with turns:
            client = await load.HttpClient().connect(stage.port)
            token = orjson.loads(await client.call(request))["access_token"]
            client.close()
            vehicles.append(vehicle := load.Vehicle(ue_id))
            vehicle.got = lambda frame: got.update([frame["id"]])
            await vehicle.register(stage.link_port, token, "37")

    await asyncio.gather(*(come_back(f"car-{number}") for number in range(VEHICLES)))
    await until(lambda: len(got) >= VEHICLES * HELD, 600)
    took = time.monotonic() - started
    for vehicle in vehicles:
        vehicle.close()
    return took
