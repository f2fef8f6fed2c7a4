"""What each frame from a device does."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

from django.conf import settings
from django.utils import timezone

from apps.access.link import frames, store
from apps.access.link.batches import flushed
from apps.access.link.hub import Hub
from apps.access.link.session import ALWAYS_ACCEPTED, Close, Session
from apps.core.clients.principals import Principal
from apps.core.devices.services import inbox, registry
from apps.core.sbi import codec, problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType
from apps.core.sbi.services import require_one_of, require_service
from apps.msgin5g.delivery import services as msgin5g
from apps.msgin5g.delivery.answers import Ack
from apps.msgin5g.delivery.serializers import DeliveryStatusReport, UEMessageDelivery
from apps.msgin5g.gateways import broadcast
from apps.msgin5g.topics import services as topics
from apps.vae.dynamic_group import services as dynamic_group
from apps.vae.message_delivery import services as message_delivery
from apps.vae.service_continuity import services as service_continuity

MAX_REFUSAL = 200
MAX_QUESTIONS = 16

Frame = dict[str, Any]

_change_members = store.each(dynamic_group.change_members)
_set_topic = store.each(topics.set_for_device)
# One operation for messages and reports, which keeps their order.
_msgin5g = store.each(lambda service, *arguments: service(*arguments).attributes())
_discover = store.each(service_continuity.discover)


async def receive(hub: Hub, session: Session, raw: bytes) -> None:
    """Handles one frame. It returns before the frame is stored, unless the next one must wait for that."""
    frame_id = None
    try:
        frame = codec.read_object(raw)
        frame_id = frame["id"] if isinstance(frame.get("id"), str) else None
        kind = frames.Envelope.read(frame)["type"]
        if kind not in HANDLERS:
            raise problems.invalid(
                "MANDATORY_IE_INCORRECT", {"/type": f"must be one of {', '.join(HANDLERS)}"}
            )
        if not session.ue_id and kind != "register":
            raise Problem(401, "The first frame must be register.")
        HANDLERS[kind](hub, session, frame)
        if kind == "register":
            await flushed(session)
    except Exception as error:
        session.reply(frame_id, problems.from_exception(error))
    if hub.batches.is_full(session):
        await hub.batches.room(session)


def _replier(session: Session, frame: Frame) -> Callable[[Any], None]:
    return partial(session.reply, frame.get("id"))


def register(hub: Hub, session: Session, frame: Frame) -> None:
    data = frames.Register.read(({"ueId": session.proven_id} if session.proven_id else {}) | frame)
    if (session.ue_id or session.proven_id) not in ("", data["ueId"]):
        raise problems.forbidden("/ueId", "must be this connection's own")
    service_ids = data.get("serviceIds", [])
    registration = registry.Registration(
        data["ueId"],
        session.connection,
        0,
        service_ids,
        data.get("maxSegmentSize"),
        over_mqtt=bool(session.proven_id),
        accepts=data.get("accepts", []),
    )
    known = session.principal if session.ue_id else session.vouched
    if session.proven_id and "token" in data:
        known = None

    def done(result: Any) -> None:
        if isinstance(result, Problem):
            session.reply(frame.get("id"), result)
            if result.status == 401:
                hub.close(session, Close.UNAUTHENTICATED, result.detail)
            elif "/ueId" in result.invalid_params:
                hub.close(session, Close.FORBIDDEN, "This client may not use this ueId.")
            elif result.status >= 500 and not session.ue_id:
                hub.close(session, Close.TRY_AGAIN, result.detail)
        elif session.closed:
            hub.insist(registry.depart, registry.Departure(data["ueId"], session.connection))
        else:
            session.principal, profile = result
            session.segment_size = data.get("maxSegmentSize", settings.VAE_SEGMENT_SIZE)
            session.ue_id, session.service_ids, session.token = data["ueId"], frozenset(service_ids), ""
            session.accepts = ALWAYS_ACCEPTED.union(registration.accepts)
            session.unaccepted = partial(_refuse_for, hub, session)
            session.reply(frame.get("id"))
            hub.attach(session, profile)

    applicant = store.Applicant(session.token or data.get("token", ""), known, registration)
    hub.batches.add(store.admit, applicant, done, session)


def _refuse_for(hub: Hub, session: Session, held: inbox.Held) -> None:
    """In the device's name, and only once the delivery has taken its place in the window."""

    def refuse() -> None:
        if not session.closed:
            hub.answered(session, held.id, 0, f"{held.type} is not among the frame types that it accepts")

    asyncio.get_running_loop().call_soon(refuse)


def position(hub: Hub, session: Session, frame: Frame) -> None:
    data = frames.Position.read(frame)
    place = data["lat"], data["lon"], data.get("speed"), data.get("heading")
    hub.move(session, registry.Position(session.ue_id, session.connection, *place, timezone.now()))
    if "id" in frame:
        hub.batches.add(registry.save_positions, session.unsaved, _replier(session, frame), session)
        session.unsaved = None


def subscribe(hub: Hub, session: Session, frame: Frame, wanted: bool = True) -> None:
    data = frames.Subscribe.read(frame)
    require_one_of(data, "geoId", "msgTopic")
    if "msgTopic" in data:
        wish = (session.principal.client_id, session.ue_id, data["msgTopic"], wanted)
        hub.batches.add(_set_topic, wish, _replier(session, frame), session)
    elif wanted:
        _follow(hub, session, frame, registry.with_area(session.subscribed, data["geoId"]))
    else:
        _follow(hub, session, frame, session.subscribed - {data["geoId"]})


def unsubscribe(hub: Hub, session: Session, frame: Frame) -> None:
    subscribe(hub, session, frame, wanted=False)


def _follow(hub: Hub, session: Session, frame: Frame, geo_ids: frozenset[str]) -> None:
    session.subscribed = geo_ids
    hub.locate(session)
    update = registry.Subscribed(session.ue_id, session.connection, sorted(geo_ids))
    hub.batches.add(registry.save_subscribed, update, _replier(session, frame), session)


def uplink(hub: Hub, session: Session, frame: Frame) -> None:
    data = frames.Uplink.read(frame)
    require_service(session.principal, data["serviceId"])
    named = (data["geoId"],) if "geoId" in data else ()
    sent = message_delivery.Uplink(
        session.ue_id, data["serviceId"], data["payload"], session.whereabouts, named, data.get("msgId", "")
    )
    hub.batches.add(message_delivery.deliver_uplinks, sent, _replier(session, frame), session)


def join(hub: Hub, session: Session, frame: Frame, joins: bool = True) -> None:
    data = frames.Membership.read(frame)
    change = (data["groupId"], [(data.get("ueId", session.ue_id), joins)], session.ue_id.__eq__)
    hub.batches.add(_change_members, change, _replier(session, frame), session)


def leave(hub: Hub, session: Session, frame: Frame) -> None:
    join(hub, session, frame, joins=False)


def discover(hub: Hub, session: Session, frame: Frame) -> None:
    data = frames.Discover.read(frame)
    require_service(session.principal, data["serviceId"])
    if session.questions >= MAX_QUESTIONS:
        raise Problem(
            429, f"At most {MAX_QUESTIONS} discover frames may wait for an answer.", "NF_CONGESTION_RISK"
        )

    def answer(verdict: str | Problem) -> None:
        session.questions -= 1
        session.reply(frame.get("id"), verdict if isinstance(verdict, Problem) else {"apiRoot": verdict})

    def asked(question: Future[str | Problem] | Problem) -> None:
        if isinstance(question, Problem):
            answer(question)
        else:
            asyncio.wrap_future(question).add_done_callback(lambda done: answer(done.result()))

    session.questions += 1
    hub.batches.add(_discover, (data["geoId"], data["serviceId"]), asked, session)


def message(hub: Hub, session: Session, frame: Frame) -> None:
    _send(hub, session, frame, UEMessageDelivery, msgin5g.deliver_message)


def report(hub: Hub, session: Session, frame: Frame) -> None:
    in_flight = session.outgoing.flights.keys() | session.outgoing.answered

    def deliver(principal: Principal, document: dict[str, Any]) -> Ack:
        return (
            Ack()
            if broadcast.relay_report(document, in_flight)
            else msgin5g.deliver_report(principal, document)
        )

    _send(hub, session, frame, DeliveryStatusReport, deliver)


def _send(hub: Hub, session: Session, frame: Frame, data_type: type[DataType], service: Callable) -> None:
    own = {"addrType": "UE", "addr": session.ue_id}
    document = data_type.read({"oriAddr": own} | frame)
    if document["oriAddr"] != own:
        raise problems.forbidden("/oriAddr", "must be this connection's ueId")
    hub.batches.add(_msgin5g, (service, session.principal, document), _replier(session, frame), session)


def ack(hub: Hub, session: Session, frame: Frame, refusal: str = "") -> None:
    """An answer is never answered, so one to a repeated or withdrawn frame passes in silence."""
    delivery_id, segment = inbox.read_frame_id(frame.get("id", ""))
    if delivery_id:
        hub.answered(session, delivery_id, segment, refusal)


def error(hub: Hub, session: Session, frame: Frame) -> None:
    problem = frame["problem"] if isinstance(frame.get("problem"), dict) else {}
    reason = str(problem.get("detail") or problem.get("title") or "no reason given")
    ack(hub, session, frame, reason[:MAX_REFUSAL].replace("\0", " "))


HANDLERS: dict[str, Callable[[Hub, Session, Frame], None]] = {
    handler.__name__: handler
    for handler in (
        register,
        position,
        subscribe,
        unsubscribe,
        uplink,
        join,
        leave,
        discover,
        message,
        report,
        ack,
        error,
    )
}
