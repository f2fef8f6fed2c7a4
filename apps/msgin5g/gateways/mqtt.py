"""The non-3GPP gateway's bearer: a pair of MQTT topics for each device."""

import asyncio
import codecs
import contextlib
from collections import deque
from typing import Any
from uuid import uuid4

import orjson
from django.conf import settings
from django.db import transaction
from django.utils import timezone
from django.utils.crypto import salted_hmac

from apps.core.outbox.outcomes import backoff
from apps.core.outbox.services import notify
from apps.core.runtime import mqtt
from apps.core.sbi import codec, problems
from apps.core.sbi.problems import Problem
from apps.msgin5g.delivery.serializers import SUCCESS, DeliveryStatusReport, UEMessageDelivery
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.bearers import Bearer, Broken
from apps.msgin5g.gateways.models import N3G, Parcel
from apps.msgin5g.registration.party import UE, Party

PATIENCE = 10.0


class MqttBearer(Bearer):
    gateway, name = N3G, "MQTT gateway"

    async def open(self) -> None:
        self.incoming: deque[mqtt.Incoming] = deque()
        changed = asyncio.Event()
        # The same in every process, so that the broker keeps one queue for us. No device can guess it.
        client_id = f"vae-{salted_hmac(__name__, 'client', algorithm='sha256').hexdigest()[:18]}"
        self.broker = mqtt.Broker(
            settings.VAE_N3G_MQTT_URL,
            client_id,
            ["msgin5g/v1/+/up"],
            self._received,
            changed.set,
            lasting=True,
        )
        self.broker.start()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(changed.wait(), PATIENCE)
        await self.attend()

    async def close(self) -> None:
        await self.broker.stop()

    def _received(self, message: mqtt.Incoming) -> None:
        self.incoming.append(message)
        self.woken.set()

    async def attend(self) -> None:
        """The broker gets its PUBACK once a message is stored, and until then keeps it."""
        if self.broker.problem:
            raise Broken(self.broker.problem)
        for _ in range(len(self.incoming)):
            message = self.incoming.popleft()
            ue_id = mqtt.name_in(message.topic)
            if message.payload and not message.retained and ue_id:
                await self.store(receive, ue_id, message.payload)
            message.acknowledge()

    async def send(self, parcel: Parcel) -> None:
        taken: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        topic = f"msgin5g/v1/{mqtt.level(parcel.ue_id)}/down"
        self.broker.publish(topic, orjson.dumps(parcel.document), taken.set_result)
        await asyncio.wait([taken], timeout=PATIENCE)
        if not taken.done():
            raise Broken(self.broker.problem or "The broker does not answer")
        if taken.result() >= mqtt.REFUSED:
            await self.store(
                parcels.conclude, parcel, f"The broker refused it, with reason {taken.result():#x}"
            )
        elif taken.result() == mqtt.NO_SUBSCRIBER:
            age = (timezone.now() - parcel.created_at).total_seconds()
            await self.store(parcels.postpone, parcel, "The device is not subscribed", backoff(age, age))
        else:
            await self.store(parcels.handed_on, parcel)  # Which is no delivery: only the device can say that.


@transaction.atomic
def receive(ue_id: str, raw: bytes) -> None:
    """A report, a message with a `payload` attribute, or anything else, which is a payload as it stands."""
    own = Party(UE, ue_id).address
    document: dict[str, Any] = {}
    with contextlib.suppress(Problem):
        document = codec.read_object(raw)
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
        name = document.get("msgId")
        usable = isinstance(name, str) and name.isprintable() and 0 < len(name) <= settings.VAE_MAX_IDENTIFIER
        refused = {"oriAddr": own, "msgId": name if usable else str(uuid4())}
        parcels.keep(N3G, parcels.failure_report(refused, problem.detail))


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
            if parcel.wants_report:
                parcels.conclude(parcel, failure)
            else:
                notify(
                    *parcels.to_server(N3G, parcels.report_on(parcel.document, report["oriAddr"], failure))
                )
            return
    raise problems.forbidden("/msgId", "names no message that was sent to this device")
