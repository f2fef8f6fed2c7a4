"""The connection to the fleet's broker. Every link process has one, and one at a time serves the fleet."""

import asyncio
import contextlib
import logging
import secrets
import time

from django.conf import settings

from apps.access.link.handlers import LinkService
from apps.access.link.hub import Hub
from apps.access.mqtt.bridge import rights_of
from apps.core.clients.principals import Principal
from apps.core.runtime.database.dbthread import OUTAGE, DatabaseThread, pause, reconnecting
from apps.core.runtime.network import mqtt
from apps.core.runtime.processes import heartbeats
from apps.vae.its_client import topics
from apps.vae.its_client.publisher import Publisher
from apps.vae.its_client.vehicles import Vehicle

logger = logging.getLogger(__name__)

CONNECTION = "MQTT its-client"
JOB = "its-client bearer"
ROUND = 1.0
NO_RETAIN = "The broker does not retain messages, so vehicles that enter an area would hear nothing"


class ItsBearer(LinkService):
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.vehicles: dict[str, Vehicle] = {}
        self.publisher: Publisher | None = None  # Set while it is our turn.
        self.publishing: asyncio.Task[None] | None = None
        self.turn_until = 0.0
        self.may_peek = True
        self.logged = mqtt.NOT_YET
        self.woken = asyncio.Event()

    async def run(self, stop: asyncio.Event) -> None:
        if not settings.VAE_ITS_MQTT_URL:
            return
        client_id = f"vae-{secrets.token_hex(9)}"  # Whoever knows it can end our connection.
        self.broker = mqtt.Broker(
            settings.VAE_ITS_MQTT_URL, client_id, topics.from_vehicles(), self._received, self._changed
        )
        self.database = DatabaseThread()
        self.broker.start()
        async with asyncio.TaskGroup() as self.group:
            rounds = self.group.create_task(self._keep_turns())
            await stop.wait()
            rounds.cancel()
            self._end_turn()
        with contextlib.suppress(*OUTAGE):  # Another process need not wait until our sockets have drained.
            await self.hub.database.run(heartbeats.take_turn, JOB, False)
        await self.broker.stop()
        await self.database.close()

    @property
    def obstacle(self) -> str:
        """Why this process cannot serve the fleet."""
        return self.broker.problem or ("" if self.broker.limits.retain else NO_RETAIN)

    async def _keep_turns(self) -> None:
        while True:
            problem = self.obstacle or (self.publisher.problem if self.publisher else "")
            if problem != self.logged:
                level, self.logged = logging.WARNING if problem else logging.INFO, problem
                logger.log(level, "%s: %s", CONNECTION, problem or "connected")
            with contextlib.suppress(*OUTAGE):
                await self._round(problem)
            self._end_silent()
            await pause(self.woken, ROUND)

    async def _round(self, problem: str) -> None:
        until = time.monotonic() + heartbeats.SILENCE.total_seconds()
        is_ours, rights = await self.hub.database.run(reconnecting, _look, problem, not self.obstacle)
        if not (is_ours and self._may_act()):  # Another may have served the fleet meanwhile.
            self._end_turn()
        if is_ours and not self.obstacle:
            self.turn_until = until
            publisher = self.publisher or self._begin_turn()
            if rights != publisher.rights:
                for vehicle in self.vehicles.values():
                    vehicle.leave()
                publisher.entitle(rights)

    def _may_act(self) -> bool:
        """After a long pause of this process, the turn may be another's."""
        return time.monotonic() < self.turn_until

    def _begin_turn(self) -> Publisher:
        publisher = self.publisher = Publisher(self.broker, self.database, self._may_act)
        self.hub.observers.append(publisher.notice)
        self.hub.delivery_observers.append(publisher.offer)
        self.hub.relay.observers.append(publisher.relay)
        self.publishing = self.group.create_task(self._publish(publisher))
        return publisher

    async def _publish(self, publisher: Publisher) -> None:
        try:
            await publisher.run(self.may_peek)
        except mqtt.Lost:  # Some brokers answer a forbidden subscription by hanging up.
            self.may_peek = False
            self._end_turn()

    def _end_turn(self) -> None:
        """The vehicles register again with their next message, here or in another process."""
        if self.publisher and self.publishing:
            self.hub.observers.remove(self.publisher.notice)
            self.hub.delivery_observers.remove(self.publisher.offer)
            self.hub.relay.observers.remove(self.publisher.relay)
            self.publishing.cancel()
        for vehicle in self.vehicles.values():
            vehicle.end()
        self.publisher, self.vehicles, self.turn_until = None, {}, 0.0

    def _end_silent(self) -> None:
        """its-client has no goodbye and no last will."""
        since = time.monotonic() - settings.VAE_ITS_SILENCE
        for uuid, vehicle in list(self.vehicles.items()):
            vehicle.tidy()
            if vehicle.heard_at < since and not vehicle.task:
                self.vehicles.pop(uuid).end()

    def _changed(self) -> None:
        if self.broker.problem:
            self._end_turn()
        self.woken.set()

    def _received(self, message: mqtt.Incoming) -> None:
        message.acknowledge()
        if not (self.publisher and message.payload and self._may_act()):
            return
        if not (sender := topics.sender_of(message.topic)):
            if message.retained:
                self.publisher.kept.add(message.topic)
        elif not message.retained and (vehicle := self._vehicle(self.publisher, sender[1])):
            vehicle.take(sender[0], message.payload)

    def _vehicle(self, publisher: Publisher, uuid: str) -> Vehicle | None:
        if uuid in self.vehicles:
            return self.vehicles[uuid]
        if not 0 < len(uuid) <= settings.VAE_MAX_IDENTIFIER:
            mqtt.warn(
                f"The uuid in an its-client topic must have 1 to {settings.VAE_MAX_IDENTIFIER} characters."
            )
        elif len(self.vehicles) >= settings.VAE_LINK_CONNECTIONS:
            mqtt.warn(
                "There are more its-client vehicles than VAE_LINK_CONNECTIONS. New ones are not served."
            )
        else:
            self.vehicles[uuid] = Vehicle(self.hub, publisher, uuid)
        return self.vehicles.get(uuid)


def _look(problem: str, able: bool) -> tuple[bool, Principal | None]:
    """The report comes last, so that the fleet is served by the time that it says so."""
    found = heartbeats.take_turn(JOB, able), rights_of(settings.VAE_ITS_CLIENT)
    heartbeats.report(CONNECTION, problem)
    return found
