"""Sends messages of every kind without a break, and keeps account of what must arrive."""

import asyncio
import base64
import re
from collections import defaultdict
from contextlib import AsyncExitStack
from itertools import count, permutations

import httpx

import vaeclient
from apps.core import payloads
from tests.support.parties import SUBSCRIPTIONS, b64, from_now

CAMS, DENMS, PLAIN = "36", "37", "38"
SETTINGS = {"VAE_RELAY": f"{CAMS},{DENMS}", "VAE_RELAY_RATE": 1000, "VAE_RELAY_EVENTS": 10_000}
HERE, HOUR = (48.5, 11.5), 3600
AREAS = ("geo:48.5,11.5;u=500", "qk:1202")
PAUSE = 0.05  # After each message, so that the traffic leaves the processor to the servers.
PATIENCE = 120.0  # It only ends a failed test.


class Traffic(AsyncExitStack):
    """`apis` are the web processes that take the requests, each for one round in turn."""

    def __init__(self, api, app, fleet, receiver):
        super().__init__()
        self.apis, self.app, self.fleet, self.receiver = [api], app, fleet, receiver
        self.vehicles, self.tasks = [], []
        self.numbers, self.rounds = count(1), 0
        self.owed = set()  # Who must get what.
        self.arrivals = defaultdict(set)  # For each of those, the ids under which it came.
        self.cams = {}  # By payload, its sender and its round.
        self.faults = []
        self.requests_read = 0

    async def subscribe(self):
        async with vaeclient.Client(self.app, api=self.apis[0], proxy="", timeout=PATIENCE) as client:
            headers = {"Authorization": f"Bearer {await client.token()}"}
        # No request is repeated, so that each refusal shows.
        limits = httpx.Limits(keepalive_expiry=1)
        self.http = await self.enter_async_context(
            httpx.AsyncClient(headers=headers, trust_env=False, timeout=PATIENCE, limits=limits)
        )
        body = {"appSerId": "as-1", "serviceId": PLAIN, "notifUri": self.receiver.uri}
        self.deliveries = f"{httpx.URL(await self._post(SUBSCRIPTIONS, body)).path}/message-deliveries"

    async def add_vehicle(self, ue_id, link):
        def note(direction, frame):
            if direction == "received" and frame["type"] == "downlink":
                self.arrivals[ue_id, base64.b64decode(frame["payload"])].add(frame["id"])
            elif direction == "received" and (frame["type"] != "ack" or "warning" in frame):
                self.faults.append((ue_id, frame))  # The library would hide a 503 by trying again.

        client = vaeclient.Client(
            self.fleet, api=self.apis[-1], link=link, proxy="", timeout=PATIENCE, longest_pause=1
        )
        vehicle = vaeclient.Vehicle(ue_id, client, services=[CAMS, DENMS, PLAIN], trace=note)
        await self.enter_async_context(vehicle)
        await vehicle.request("position", lat=HERE[0], lon=HERE[1])
        self._run(vehicle.serve(lambda item: None))
        self.vehicles.append(vehicle)

    def start(self):
        self._run(self._keep_sending())

    async def flows(self, deaf=()):
        """Waits until all that was sent so far, and in three more rounds, has arrived once.

        Each vehicle must also hear a CAM of each other one, except the `deaf` pairs of sender and hearer.
        """
        first = self.rounds + 1
        await self._until_none(lambda: [f"round {first + 3}"] * (self.rounds < first + 3))
        owed = set(self.owed)
        await self._until_none(lambda: owed - self.arrivals.keys())
        pairs = set(permutations([each.ue_id for each in self.vehicles], 2)) - set(deaf)
        await self._until_none(lambda: pairs - self._heard_since(first))
        assert {what: ids for what in owed if len(ids := self.arrivals[what]) > 1} == {}

    async def drain(self, api):
        """Sends no more requests to that web process, and waits for the one that is under way."""
        self.apis.remove(api)
        last = self.rounds
        await self._until_none(lambda: [f"the end of round {last}"] * (self.rounds == last))

    def _run(self, coroutine):
        self.tasks.append(asyncio.create_task(coroutine))
        self.callback(self.tasks[-1].cancel)

    async def _until_none(self, missing):
        deadline = asyncio.get_running_loop().time() + PATIENCE
        while True:
            for task in self.tasks:
                assert not task.done(), task.result()
            self._read_notifications()
            assert self.faults == []
            if not (lacking := missing()):
                return
            assert asyncio.get_running_loop().time() < deadline, f"Still waiting for {lacking}"
            await asyncio.sleep(0.1)

    def _heard_since(self, first):
        """A CAM is of use for 2 s and is promised to nobody, so any one of them will do."""
        heard = ((self.cams[payload], hearer) for hearer, payload in self.arrivals if payload in self.cams)
        return {(sender, hearer) for (sender, number), hearer in heard if number >= first}

    def _read_notifications(self):
        for request in self.receiver.requests[self.requests_read :]:
            self.requests_read += 1
            if request.body == "SUCCESS":
                what = "report", re.search("<(.*?)>", request.headers["Link"])[1]
            elif "payload" in request.body:
                what = "uplink", request.text
            else:
                self.faults.append((request.headers["Link"], request.body))
                continue
            self.arrivals[what].add(request.headers["webhook-id"])

    async def _keep_sending(self):
        """One message at a time, as on a quiet server, where a release may put it into its wake-up."""
        while True:
            for vehicle in list(self.vehicles):
                for send in (self._downlink, self._uplink, self._cam):
                    await send(vehicle)
                    await asyncio.sleep(PAUSE)
            for geo_id in AREAS:
                await self._deliver(list(self.vehicles), geoId=geo_id)
            for vehicle in list(self.vehicles):
                await self._denm(vehicle)
            await asyncio.sleep(PAUSE)
            self.rounds += 1

    async def _post(self, path, body):
        response = await self.http.post(self.apis[self.rounds % len(self.apis)] + path, json=body)
        assert response.status_code == 201, response.text
        return response.headers["location"]

    async def _deliver(self, vehicles, **target):
        text = f"downlink {next(self.numbers)} to {target}"
        uri = await self._post(self.deliveries, {"payload": b64(text), "duration": from_now(HOUR)} | target)
        self.owed |= {(each.ue_id, text.encode()) for each in vehicles}
        self.owed.add(("report", uri))

    async def _downlink(self, vehicle):
        await self._deliver([vehicle], ueId=vehicle.ue_id)

    async def _uplink(self, vehicle):
        text = f"uplink {next(self.numbers)} of {vehicle.ue_id}"
        await vehicle.send(PLAIN, text)
        self.owed.add(("uplink", text))

    async def _cam(self, vehicle):
        cam = payloads.cam(next(self.numbers), *HERE)
        self.cams[cam] = vehicle.ue_id, self.rounds
        await vehicle.move(*HERE)
        await vehicle.send(CAMS, cam)

    async def _denm(self, vehicle):
        denm = payloads.denm(next(self.numbers), 1, *HERE, cause=3, distance=500, validity=HOUR)
        hearers = [each for each in self.vehicles if each is not vehicle]
        await vehicle.send(DENMS, denm)
        self.owed |= {(each.ue_id, denm) for each in hearers}
