"""Publishes each area delivery once, whoever is in the area, and clears it when it ends."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from apps.access.link.awareness.messages import Message
from apps.access.link.store import FAILOVER, Changes
from apps.core.clients.principals import Principal
from apps.core.devices.services.inbox import Held
from apps.core.runtime.database.dbthread import OUTAGE, DatabaseThread, pause, reconnecting
from apps.core.runtime.models import Topic
from apps.core.runtime.monitoring import metrics
from apps.core.runtime.network import mqtt
from apps.vae.its_client import services, topics

ROUND = 1.0
REST = 0.02  # Between rounds, so that a busy server wakes it for batches.
PLANS = 200  # In one round.
MAX_BACKLOG = 5000  # Packets that the broker has not taken. More wait here, where their end can stop them.
RELAY_BACKLOG = 500  # Awareness messages leave only below this, since a warning waits behind them.
NOBODY = "The MQTT broker has no subscriber for its topic"
ENDINGS = {Topic.DELIVERY, Topic.RESOURCE, Topic.DISABLED}

Told = Callable[[str], None]  # It gets the refusal, which is empty if the broker has the message.


@dataclass(slots=True, eq=False)
class Posting:
    held: Held
    plan: services.Plan | None = None
    untaken: set[str] = field(default_factory=set)  # Topics.
    refusal: str = ""
    unheard: bool = False  # The broker has had no subscriber for any of them.
    waiting: list[Told] = field(default_factory=list)

    def settle(self) -> None:
        if self.plan and (self.refusal or not self.untaken):
            waiting, self.waiting = self.waiting, []
            for told in waiting:
                told(self.refusal or (NOBODY if self.unheard else ""))


class Publisher:
    """It lasts for one connection, and starts from what the database and the broker have."""

    def __init__(self, broker: mqtt.Broker, database: DatabaseThread, may_act: Callable[[], bool]) -> None:
        self.broker, self.database, self.may_act = broker, database, may_act
        self.rights: Principal | None = None
        self.postings: dict[int, Posting] = {}
        self.unplanned: dict[int, Held] = {}
        self.kept: set[str] = set()  # The topics that were retained when it began.
        self.wanted: dict[str, Posting | None] = {}  # By topic, until the broker has it. None clears it.
        self.unsent: dict[str, None] = {}  # In turn.
        self.refused: dict[str, str] = {}  # Why, by topic. These are tried again.
        self.cleared: set[str] = set()  # The database does not know it yet.
        self.is_stale = True  # All deliveries are to be planned again.
        self.sweep_at = self.retry_at = 0.0
        self.woken = asyncio.Event()

    @property
    def problem(self) -> str:
        return next((f"Cannot publish to {topic}. {why}" for topic, why in self.refused.items()), "")

    def offer(self, held: Held) -> None:
        if held.id not in self.postings and services.is_for_area(held):
            self.postings[held.id], self.unplanned[held.id] = Posting(held), held
            self.woken.set()

    def relay(self, message: Message) -> None:
        """Publishes an awareness message, unless the broker is behind. Nobody learns what became of it."""
        if message.service_id not in topics.TYPES or not self.may_act():
            return
        if self.broker.backlog >= RELAY_BACKLOG:
            metrics.count(metrics.DROPPED, "thinned")
            return
        plan = services.plan_one(message.as_held(), self.rights)
        for topic in plan.topics:
            self.broker.publish(topic, plan.payload, until=message.until)

    def ask(self, held: Held, told: Told) -> None:
        """For a vehicle in the area. There is no answer if it ends first, or if it may have been missed."""
        self.offer(held)
        posting = self.postings[held.id]
        if not posting.plan or (posting.untaken and not posting.refusal):
            posting.waiting.append(told)
        elif posting.refusal or services.is_retained(held):
            told(posting.refusal)

    def notice(self, changes: Changes) -> None:
        if "" in changes.get(Topic.AREAS, ()) or changes.keys() & {Topic.CLIENT, Topic.ENABLED, FAILOVER}:
            self.is_stale = True
        if self.is_stale or (self.postings and changes.keys() & ENDINGS):
            self.sweep_at = 0.0
            self.woken.set()

    def entitle(self, rights: Principal | None) -> None:
        if rights != self.rights:
            self.rights, self.is_stale = rights, True

    async def run(self, may_peek: bool) -> None:
        while True:
            try:
                if may_peek and await self.database.run(reconnecting, services.has_topics):
                    await self.broker.peek(topics.to_vehicles())
                    await self.database.run(reconnecting, services.note_retained, set(self.kept))
                may_peek = False
                await self._round()
            except OUTAGE:
                self.is_stale = True
                await asyncio.sleep(ROUND)
            await asyncio.sleep(REST)
            if not self.unplanned:
                await pause(self.woken, ROUND)

    async def _round(self) -> None:
        if self.is_stale:
            self.is_stale = False
            for held in await self.database.run(reconnecting, services.for_areas):
                self.offer(held)
                if services.is_retained(held):
                    self.unplanned[held.id] = held
        if self.unplanned:
            # The newest first, so that no hazard waits for old ones to be looked at again.
            batch = sorted(self.unplanned.popitem()[1] for _ in range(min(PLANS, len(self.unplanned))))
            for plan in await self.database.run(reconnecting, services.plan, batch, self.rights):
                self._follow(plan)
            self._send()
        if (now := time.monotonic()) >= self.sweep_at:
            self.sweep_at = now + ROUND
            await self._sweep()
        if now >= self.retry_at:
            self.retry_at = now + ROUND
            self.unsent |= dict.fromkeys(self.refused)
        self._send()

    def _follow(self, plan: services.Plan) -> None:
        posting = self.postings[plan.held.id]
        before = set(posting.plan.topics if posting.plan else ())
        for topic in before.difference(plan.topics):
            posting.untaken.discard(topic)
            self._drop(topic)
        new = [topic for topic in plan.topics if topic not in before and topic not in self.kept]
        if not (posting.plan and posting.plan.topics == plan.topics and plan.topics):
            posting.refusal, posting.unheard = plan.refusal, bool(new) and len(new) == len(plan.topics)
        posting.plan = plan
        posting.untaken.update(new)
        self.kept.difference_update(plan.topics)
        for topic in new:
            self._want(topic, posting)
        posting.settle()

    async def _sweep(self) -> None:
        cleared = set(self.cleared)
        ended, spent = await self.database.run(reconnecting, services.sweep, list(self.postings), cleared)
        self.cleared -= cleared
        for delivery_id in ended:
            self.unplanned.pop(delivery_id, None)
            if posting := self.postings.pop(delivery_id, None):
                for topic in posting.untaken:
                    self._drop(topic)
        for topic in spent:
            if topic not in self.wanted and topic not in self.cleared:
                self._want(topic, None)

    def _want(self, topic: str, posting: Posting | None) -> None:
        self.wanted[topic], self.unsent[topic] = posting, None
        self.kept.discard(topic)
        self.cleared.discard(topic)

    def _drop(self, topic: str) -> None:
        for each in (self.wanted, self.unsent, self.refused):
            each.pop(topic, None)

    def _send(self) -> None:
        while self.unsent and self.broker.backlog < MAX_BACKLOG and self.may_act():
            del self.unsent[topic := next(iter(self.unsent))]
            posting = self.wanted[topic]
            taken = partial(self._taken, topic, posting)
            if not (posting and posting.plan):
                self.broker.publish(topic, b"", taken, retain=True)
            elif (held := posting.held).until > time.time():
                self.broker.publish(
                    topic, posting.plan.payload, taken, services.is_retained(held), held.until
                )

    def _taken(self, topic: str, posting: Posting | None, reason: int) -> None:
        if self.unsent:
            self.woken.set()
        if self.wanted.get(topic, False) is not posting or self.broker.problem:
            return
        if reason >= mqtt.REFUSED:
            cause = self.broker.explain(reason, len(posting.plan.payload) if posting and posting.plan else 0)
            if reason not in mqtt.FINAL or reason == mqtt.NOT_AUTHORIZED:  # An ACL can be put right.
                self.refused[topic] = cause
                return
            mqtt.warn(f"A message for its-client vehicles was not sent. {cause}.")
            if posting:
                posting.refusal = cause
        self._drop(topic)
        if posting:
            posting.untaken.discard(topic)
            posting.unheard &= reason == mqtt.NO_SUBSCRIBER
            posting.settle()
        else:
            self.cleared.add(topic)
