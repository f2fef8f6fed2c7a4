"""This link process's connection to the vehicles' broker."""

import asyncio
import contextlib
import logging
import secrets
import time
from urllib.parse import unquote

from django.conf import settings

from apps.access.link.hub import Hub
from apps.access.mqtt.shares import MEMBERS, owner
from apps.access.mqtt.vehicles import Vehicle, refuse_spelling
from apps.core.clients import principals
from apps.core.clients.models import Client, Role
from apps.core.clients.principals import Principal
from apps.core.clients.services import create_client
from apps.core.devices.models import Device
from apps.core.runtime.database.dbthread import OUTAGE, pause, reconnecting
from apps.core.runtime.database.locks import locked
from apps.core.runtime.network import mqtt
from apps.core.runtime.processes import heartbeats

logger = logging.getLogger(__name__)

ROUND = 1.0
SCANS = 3  # After a change of shares, since the process before may still be storing registrations.
REMINDER = 10.0  # Between announcements, since a broker may drop one.
UNHEARD = 5.0  # We hear our own announcement within this time, unless the ACL forbids it.


class Bridge:
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.name = heartbeats.process_name()
        self.members: frozenset[str] = frozenset()
        self.vehicles: dict[str, Vehicle] = {}
        self.vouched: Principal | None = None
        self.scans = 0
        self.logged = ""
        self.announce_at = 0.0  # Zero until the first round on this connection.
        self.unheard_since = 0.0
        self.woken = asyncio.Event()
        filters = [f"{MEMBERS}/+", "vae/v1/+/up"]
        client_id = f"vae-{secrets.token_hex(9)}"  # Whoever knows it can end our connection.
        self.broker = mqtt.Broker(
            settings.VAE_MQTT_URL, client_id, filters, self._received, self._changed, will=_topic(self.name)
        )

    @property
    def problem(self) -> str:
        if self.broker.problem or self.name in self.members:
            return self.broker.problem
        if self.unheard_since and time.monotonic() > self.unheard_since + UNHEARD:
            return f"The broker does not pass on our messages under {MEMBERS}/. Check its ACL"
        return mqtt.NOT_YET

    async def run(self) -> None:
        self.broker.start()  # It gets no vehicles before a round has announced it.
        while not self.hub.stopping:
            with contextlib.suppress(*OUTAGE):
                await self._round()
            self._review()
            await pause(self.woken, ROUND)
        await self.broker.stop()

    def stop(self) -> None:
        self._share(frozenset())
        self.woken.set()

    async def _round(self) -> None:
        members, scan = self.members, self.scans > 0
        vouched, alive, registered = await self.hub.database.run(reconnecting, _look, self.problem, scan)
        self.scans -= scan
        for member in members - alive:  # It hangs, or the broker was restarted before it sent its will.
            self.broker.publish(_topic(member), b"", retain=True)
        if self.name in alive and not self.broker.problem and not self.hub.stopping:
            self._keep_announced(alone=len(alive) == 1)
        if vouched != self.vouched:
            for vehicle in self.vehicles.values():
                vehicle.vouched = vouched
                if vehicle.session and vehicle.session.ue_id and not vehicle.session.principal.token_checksum:
                    self.hub.changes.entitle(vehicle.session, vouched)
            self.vouched = vouched
        self.vehicles = {ue_id: vehicle for ue_id, vehicle in self.vehicles.items() if not vehicle.idle}
        for ue_id in registered - self.vehicles.keys():
            self._take(ue_id, b"")

    def _review(self) -> None:
        if (problem := self.problem) != self.logged and not self.hub.stopping:
            if problem != mqtt.NOT_YET:
                logger.log(
                    logging.WARNING if problem else logging.INFO, "MQTT vehicles: %s", problem or "connected"
                )
            self.logged = problem
        now = time.time()
        for vehicle in self.vehicles.values():
            if vehicle.doubt:
                vehicle.review(now)

    def _keep_announced(self, alone: bool) -> None:
        now = time.monotonic()
        if not (self.announce_at or alone or self.broker.limits.retain):
            # We must know the others before we take a share. This has them announce themselves again.
            self.broker.publish(_topic(self.name), b"")
            self.announce_at = now + ROUND
        elif now >= self.announce_at:
            self._announce()
            self.announce_at = now + REMINDER
            self.unheard_since = self.unheard_since or now

    def _announce(self) -> None:
        self.broker.publish(_topic(self.name), str(time.time()).encode(), retain=True)

    def _changed(self) -> None:
        if self.broker.problem:
            self._share(frozenset())
            self.announce_at = self.unheard_since = 0.0
        self.woken.set()

    def _received(self, message: mqtt.Incoming) -> None:
        message.acknowledge()  # Only our own `ack` frame says that it is stored.
        if message.topic.startswith(MEMBERS):
            self._heard_member(unquote(message.topic.rpartition("/")[2]), bool(message.payload))
        elif message.payload and not message.retained:
            if ue_id := mqtt.name_in(message.topic):
                self._take(ue_id, message.payload)
            elif owner(self.members, message.topic[:100]) == self.name:
                refuse_spelling(self.broker, message)

    def _heard_member(self, member: str, is_there: bool) -> None:
        if member == self.name and self.name in self.members and not is_there:
            self.announce_at, self.unheard_since = time.monotonic(), 0.0  # Another took us for dead.
        self._share(self.members | {member} if is_there else self.members - {member})
        if not (is_there or self.broker.limits.retain) and self.name in self.members:
            self._announce()

    def _take(self, ue_id: str, frame: bytes) -> None:
        if owner(self.members, ue_id) == self.name and not self.hub.stopping:
            if ue_id not in self.vehicles:
                self.vehicles[ue_id] = Vehicle(self.hub, self.broker, ue_id, self.vouched)
            self.vehicles[ue_id].take(frame)

    def _share(self, members: frozenset[str]) -> None:
        if members != self.members:
            self.members, self.scans = members, SCANS
            self.woken.set()
            for ue_id in [ue_id for ue_id in self.vehicles if owner(members, ue_id) != self.name]:
                self.vehicles.pop(ue_id).give_up(departs=False)


def _topic(member: str) -> str:
    return f"{MEMBERS}/{mqtt.level(member)}"


def rights_of(name: str) -> Principal | None:
    """Of the client that stands for a broker's vehicles, which is created at the first start."""
    named = Client.objects.filter(name=name, role=Role.DEVICE).order_by("pk")
    if not (client := named.first()):
        with locked("mqtt client"):
            client = named.first() or create_client(name, Role.DEVICE)[0]
    return principals.of_client(client)


def _look(problem: str, scan: bool) -> tuple[Principal | None, set[str], set[str]]:
    """The rights of vehicles without a token, the running links, and on request who is registered."""
    heartbeats.report("MQTT vehicles", problem)
    vouched = rights_of(settings.VAE_MQTT_CLIENT)
    alive = heartbeats.alive().filter(role="link").values_list("process", flat=True)
    registered = Device.objects.filter(over_mqtt=True).exclude(link="").values_list("ue_id", flat=True)
    return vouched, set(alive), set(registered) if scan else set()
