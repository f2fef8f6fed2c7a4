"""The non-3GPP gateway's bearer: a pair of MQTT topics for each device."""

import asyncio
import codecs
import contextlib
import time
from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import Any
from urllib.parse import parse_qs, urlsplit
from uuid import uuid4

import orjson
from django.conf import settings
from django.db import transaction
from django.utils import timezone
from django.utils.crypto import salted_hmac

from apps.core.outbox.outcomes import backoff
from apps.core.outbox.services import notify
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.network import mqtt
from apps.core.runtime.processes import heartbeats
from apps.core.sbi import codec, problems
from apps.core.sbi.problems import Problem
from apps.msgin5g.delivery.serializers import SUCCESS, DeliveryStatusReport, UEMessageDelivery
from apps.msgin5g.gateways import parcels, repeats
from apps.msgin5g.gateways.bearers import Bearer, Broken
from apps.msgin5g.gateways.models import N3G, Parcel
from apps.msgin5g.registration.party import UE, Party

PATIENCE = 10.0
REVIEW = 1.0
PROBE = "msgin5g/v1/%probe/down"  # No ueId is spelt so. Only a wildcard can match it.


class MqttBearer(Bearer):
    gateway, name = N3G, "MQTT gateway"
    shown = mqtt.NOT_YET  # The connection's last problem.

    async def open(self) -> None:
        self.incoming: deque[mqtt.Incoming] = deque()
        self.arrived: set[str] = set()  # They have subscribed, and their messages are still to be repeated.
        self.review_at = 0.0
        self.may_repeat = parse_qs(urlsplit(settings.VAE_N3G_MQTT_URL).query).get("repeat") != ["off"]
        self.lost = ""
        changed: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def note_change() -> None:
            self.lost = self.lost or self.broker.problem  # Even if it is back before we look.
            self.shown = self.lost
            if not changed.done():
                changed.set_result(None)
            self.woken.set()

        # The same in every process, so that the broker keeps one queue for us. No device can guess it.
        client_id = f"vae-{salted_hmac(__name__, 'client', algorithm='sha256').hexdigest()[:18]}"
        self.broker = mqtt.Broker(
            settings.VAE_N3G_MQTT_URL,
            client_id,
            ["msgin5g/v1/+/up"],
            self._received,
            note_change,
            lasting=True,
            subscribed=self._subscribed,
        )
        self.broker.start()
        await self._await_broker([changed])
        self._require_connection()
        if self.broker.log.is_read:  # Devices may have come while we did not read it.
            await self.store(repeats.for_all)
        await self.attend()

    async def close(self) -> None:
        await self.broker.stop()

    def _received(self, message: mqtt.Incoming) -> None:
        self.incoming.append(message)
        self.woken.set()

    def _subscribed(self, wanted: str) -> None:
        levels = wanted.split("/")
        if levels[:2] == ["msgin5g", "v1"] and levels[3:] in (["down"], ["+"], ["#"]) and levels[2] != "+":
            if ue_id := mqtt.name_in(wanted):
                self.arrived.add(ue_id)
                self.woken.set()
            else:
                mqtt.misspelt(wanted)

    def _require_connection(self) -> None:
        if problem := self.lost or self.broker.problem:
            raise Broken(problem)

    @property
    def _is_blind(self) -> bool:
        """Nothing tells us when a device comes, so we must try again and again."""
        return self.may_repeat and not self.broker.log.is_read

    async def attend(self) -> None:
        """The broker gets its PUBACK once a message is stored, and until then keeps it."""
        self._require_connection()
        heard = set()
        for _ in range(min(len(self.incoming), BATCH)):
            message = self.incoming.popleft()
            if message.payload and not message.retained:
                if ue_id := mqtt.name_in(message.topic):
                    await self.store(receive, ue_id, message.payload)
                    if b"delivSt" not in message.payload:  # One that reports needs no more copies.
                        heard.add(ue_id)
                else:
                    self._refuse_spelling(message)
            message.acknowledge()
        if arrived := set(islice(self.arrived, BATCH)):
            self.arrived -= arrived
            await self.store(repeats.for_arrived, arrived)
        if self._is_blind and heard:
            await self.store(repeats.for_heard, heard)
        if self._is_blind and time.monotonic() >= self.review_at:
            self.review_at = time.monotonic() + REVIEW
            await self.store(repeats.when_due)
        if self.incoming or self.arrived:
            self.woken.set()

    def _refuse_spelling(self, message: mqtt.Incoming) -> None:
        """Answers under the spelling that it used. Serving that would give one ueId to several logins."""
        cause, document = mqtt.misspelt(message.topic), _document(message.payload)
        if "delivSt" not in document:
            report = _refusal(message.topic.split("/")[2], document, cause)
            self.broker.publish(message.topic.removesuffix("up") + "down", orjson.dumps(report))

    async def send(self, parcel: Parcel) -> None:
        if parcel.ue_id in self.arrived:
            return  # Its earlier messages go first.
        if self._is_blind and not parcel.repeat_at and await self.store(repeats.ahead_of, parcel):
            return
        payload = orjson.dumps(parcel.document)
        reason, is_there = await self._publish(f"msgin5g/v1/{mqtt.level(parcel.ue_id)}/down", payload)
        if reason in mqtt.FINAL:
            await self.store(parcels.conclude, parcel, self.broker.explain(reason, len(payload)))
        elif reason >= mqtt.REFUSED or reason == mqtt.NO_SUBSCRIBER:
            self._require_connection()
            absent = reason == mqtt.NO_SUBSCRIBER
            problem = "The device is not subscribed" if absent else self.broker.explain(reason, len(payload))
            age = (timezone.now() - parcel.created_at).total_seconds()
            await self.store(parcels.postpone, parcel, problem, backoff(age, age))
        elif is_there:
            await self.store(parcels.handed_on, parcel)  # Which is no delivery: only the device can say that.
        else:
            if self._is_blind:
                mqtt.warn(
                    "The broker does not show whether a gateway's device is subscribed, as when a client has "
                    "subscribed to #. Messages are repeated until they are reported. "
                    "See docs/operators/gateways.md."
                )
            await self.store(repeats.unheard, parcel)

    async def _publish(self, topic: str, payload: bytes) -> tuple[int, bool]:
        """The broker's reason code, and whether a success means that the device was subscribed.

        It means that if the broker's log shows the device's connection all the while. Or else if the broker
        says "no subscriber" for a topic that no device has, both just before and just after, and its log
        shows nobody else on this device's topic.
        """
        log = self.broker.log
        listeners = log.listeners(topic)
        if listeners or not self.may_repeat:
            [reason] = await self._reasons((topic, payload))
            return reason, not self.may_repeat or bool(listeners & log.listeners(topic))
        was_watched = log.is_watched(topic)
        before, reason, after = await self._reasons((PROBE, b""), (topic, payload), (PROBE, b""))
        return reason, before == after == mqtt.NO_SUBSCRIBER and not (was_watched or log.is_watched(topic))

    async def _reasons(self, *messages: tuple[str, bytes]) -> list[int]:
        answers: list[asyncio.Future[int]] = [self.broker.loop.create_future() for _ in messages]
        for (topic, payload), answer in zip(messages, answers, strict=True):
            self.broker.publish(topic, payload, answer.set_result)
        await self._await_broker(answers)
        return [answer.result() for answer in answers]

    async def _await_broker(self, answers: Sequence[asyncio.Future[Any]]) -> None:
        """Keeps its heartbeat up meanwhile. Without that, a silent broker would vanish from the dashboard."""
        for _ in range(round(PATIENCE / heartbeats.INTERVAL)):
            if not (await asyncio.wait(answers, timeout=heartbeats.INTERVAL))[1]:
                return
            await self.store(heartbeats.report, self.name, self.shown)
        self.shown = self.lost or mqtt.NO_ANSWER
        raise Broken(self.shown)


@transaction.atomic
def receive(ue_id: str, raw: bytes) -> None:
    """A report, a message with a `payload` attribute, or anything else, which is a payload as it stands."""
    own = Party(UE, ue_id).address
    document = _document(raw)
    try:
        if "delivSt" in document:
            _report(ue_id, document | {"oriAddr": own})
            return
        if "payload" not in document:
            document = {"payload": _text(raw)}
        # The placeholders pass the check, and the gateway fills in what the device left out.
        placeholders = {"destAddr": own, "msgId": "-", "stoAndFwInd": True}
        checked = codec.with_times_written(UEMessageDelivery.read(placeholders | document | {"oriAddr": own}))
        parcels.from_device(N3G, ue_id, {name: checked[name] for name in checked.keys() & document.keys()})
    except Problem as problem:
        parcels.keep(N3G, _refusal(ue_id, document, problem.detail))


def _document(raw: bytes) -> dict[str, Any]:
    with contextlib.suppress(Problem):
        return codec.read_object(raw.rstrip(b"\0"))
    return {}


def _refusal(ue_id: str, document: dict[str, Any], cause: str) -> dict[str, Any]:
    name = document.get("msgId")
    usable = isinstance(name, str) and name.isprintable() and 0 < len(name) <= settings.VAE_MAX_IDENTIFIER
    refused = {"oriAddr": Party(UE, ue_id).address, "msgId": name if usable else str(uuid4())}
    return parcels.failure_report(refused, cause)


def _text(raw: bytes) -> str:
    try:
        return raw.removeprefix(codecs.BOM_UTF8).decode()
    except UnicodeDecodeError:
        raise problems.malformed("An MSGin5G payload is text, and this is not UTF-8.") from None


def _report(ue_id: str, document: dict[str, Any]) -> None:
    report = DeliveryStatusReport.read({"destAddr": document["oriAddr"]} | document)
    for parcel in parcels.received_by(N3G, ue_id).filter(msg_id=report["msgId"]):
        if "destAddr" not in document or report["destAddr"] == parcel.document["oriAddr"]:
            failure = (
                "" if report["delivSt"] == SUCCESS else report.get("failureCause") or "The device refused it"
            )
            parcels.conclude(parcel, failure)
            if not parcel.wants_report:
                notify(
                    *parcels.to_server(N3G, parcels.report_on(parcel.document, report["oriAddr"], failure))
                )
            return
    raise problems.forbidden("/msgId", "names no message that was sent to this device")
