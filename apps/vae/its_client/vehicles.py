"""One uuid as a device on the link. We write the frames that it would, and answer in its name."""

import asyncio
import base64
import re
import time
from collections import deque
from functools import partial
from typing import Any

import orjson
from django.conf import settings

from apps.access.link import protocol
from apps.access.link.hub import Hub
from apps.access.link.session import Close, Session
from apps.core import payloads
from apps.core.clients.principals import Principal
from apps.core.devices.services.inbox import Held
from apps.core.devices.services.positions import COARSEST
from apps.core.runtime.network import mqtt
from apps.vae.its_client import messages, services, topics
from apps.vae.its_client.publisher import MAX_BACKLOG, NOBODY, Publisher

MAX_WAITING = 256  # Messages of one vehicle that we have not got to.
REFUSED_FOR = 10.0  # Or each CAM of a uuid that may not register would cost a transaction.
DELIVERY = re.compile(rb'\{"id":"d-([0-9]+)')
DENM = topics.SERVICES["denm"]
NO_PRIVATE_TOPIC = "its-client has no topic for one vehicle, unless VAE_ITS_PRIVATE_TOPIC names one"


class Vehicle:
    """The `Wire` of its successive sessions."""

    def __init__(self, hub: Hub, publisher: Publisher, uuid: str) -> None:
        self.hub, self.publisher, self.broker, self.uuid = hub, publisher, publisher.broker, uuid
        self.session: Session | None = None
        self.heard_at = time.monotonic()
        self.refused_until = 0.0
        self.waiting: deque[tuple[str, bytes]] = deque()
        self.task: asyncio.Task[None] | None = None
        self.asked: set[int] = set()  # Deliveries whose repeats are not to be published.
        self.unconfirmed: dict[int, str] = {}  # Their answers, which wait for a sign that it is still there.

    # From the vehicle

    def take(self, service_id: str, payload: bytes) -> None:
        self.heard_at = time.monotonic()
        confirmed, self.unconfirmed = self.unconfirmed, {}
        for delivery_id, refusal in confirmed.items():
            self._answer(delivery_id, refusal)
        if self.heard_at < self.refused_until:
            return
        if len(self.waiting) >= MAX_WAITING:  # The oldest CAM is the least loss.
            mqtt.warn("its-client vehicles send faster than their messages are stored. Some are dropped.")
            self.waiting.remove(next((each for each in self.waiting if each[0] != DENM), self.waiting[0]))
        self.waiting.append((service_id, payload))
        self.task = self.task or asyncio.create_task(self._work())

    async def _work(self) -> None:
        try:
            while self.waiting:
                if session := self.session or await self._register(self.publisher.rights):
                    await self._pass_on(session, *self.waiting.popleft())
                else:
                    self.waiting.clear()
        finally:
            self.task = None

    async def _register(self, rights: Principal | None) -> Session | None:
        if not rights:
            mqtt.warn(
                f"its-client vehicles are not served: the client {settings.VAE_ITS_CLIENT} is disabled."
            )
            return None
        session = self.session = Session(self)
        session.vouched = rights
        self.asked, self.unconfirmed = set(), {}
        service_ids = list(filter(rights.may_use, topics.TYPES))
        await self._send(session, type="register", ueId=self.uuid, serviceIds=service_ids)
        if not session.ue_id:
            self.leave()
        return self.session

    async def _pass_on(self, session: Session, service_id: str, payload: bytes) -> None:
        cam = payloads.read(payload) if service_id == topics.SERVICES["cam"] else None
        if isinstance(cam, payloads.Awareness) and cam.lat is not None:
            place = {"lat": cam.lat, "lon": cam.lon, "speed": cam.speed, "heading": cam.heading}
            accuracy = cam.accuracy and min(cam.accuracy, COARSEST)  # JSON has no infinity.
            await self._send(session, type="position", accuracy=accuracy, **place)
        if not session.closed and service_id in session.service_ids:
            text = base64.b64encode(payload).decode()
            await self._send(session, type="uplink", serviceId=service_id, payload=text)

    async def _send(self, session: Session, **frame: Any) -> None:
        await protocol.receive(self.hub, session, orjson.dumps(frame))

    def leave(self) -> None:
        if session := self.session:
            self.session = None
            self.hub.detach(session)

    def end(self) -> None:
        if self.task:
            self.task.cancel()
        self.leave()

    # To the vehicle

    def close(self, code: Close, reason: str) -> None:
        """Its next message registers it again, unless it would only take the ueId back from another."""
        self.session = None
        self.waiting.clear()
        if code == Close.REPLACED:
            self.refused_until = time.monotonic() + REFUSED_FOR

    def write(self, frame: bytes) -> None:
        if match := DELIVERY.match(frame):  # Later, since the link notes a flight after it has written it.
            self.broker.loop.call_soon(self._deliver, self.session, int(match[1]))
        elif (problem := orjson.loads(frame).get("problem")) and problem["status"] != 404:
            self._complain(problem)

    def _complain(self, problem: dict[str, Any]) -> None:
        """The vehicle has no ear for it. That nobody has subscribed to its CAMs is no fault."""
        if self.session and not self.session.ue_id and problem["status"] < 500:
            self.refused_until = time.monotonic() + REFUSED_FOR
        mqtt.warn(f"A message of the its-client vehicle {self.uuid!r} was dropped: {problem.get('detail')}")

    def _deliver(self, session: Session | None, delivery_id: int) -> None:
        flight = session.outgoing.flights.get(delivery_id) if session and session is self.session else None
        if not flight or delivery_id in self.asked:
            return
        self.asked.add(delivery_id)
        if services.is_for_area(flight.held):
            self.publisher.ask(flight.held, partial(self._published, session, flight.held))
        else:
            self._publish_privately(flight.held)

    def _publish_privately(self, held: Held) -> None:
        if not settings.VAE_ITS_PRIVATE_TOPIC:
            return self._answer(held.id, NO_PRIVATE_TOPIC)
        try:
            payload = messages.payload_of(held)
        except messages.Unfit as unfit:
            return self._answer(held.id, str(unfit))
        if self.broker.backlog >= 2 * MAX_BACKLOG:  # It is left to its repeat.
            return self.asked.discard(held.id)
        taken = partial(self._taken, self.session, held, len(payload))
        return self.broker.publish(
            topics.private(held.service_id, self.uuid), payload, taken, until=held.until
        )

    def _taken(self, session: Session | None, held: Held, size: int, reason: int) -> None:
        if reason < mqtt.REFUSED:
            self._published(session, held, NOBODY if reason == mqtt.NO_SUBSCRIBER else "")
        elif reason in mqtt.FINAL:
            self._published(session, held, self.broker.explain(reason, size))
        else:
            self.asked.discard(held.id)

    def _published(self, session: Session | None, held: Held, refusal: str) -> None:
        """What the broker has taken counts for this vehicle only when we hear from it afterwards."""
        if session is not self.session:
            return
        if refusal in ("", NOBODY) and services.is_retained(held):
            self.unconfirmed[held.id] = refusal
        else:  # Relayed CAMs would fill its window meanwhile.
            self._answer(held.id, refusal)

    def _answer(self, delivery_id: int, refusal: str) -> None:
        self.asked.discard(delivery_id)
        if self.session and delivery_id in self.session.outgoing.flights:
            self.hub.answered(self.session, delivery_id, 0, refusal)

    def tidy(self) -> None:
        if self.asked and self.session:
            self.asked &= self.session.outgoing.flights.keys()
