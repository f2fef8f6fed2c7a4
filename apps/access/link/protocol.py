"""Reads frames from a device, and handles those that belong to no API."""

import asyncio
import contextlib
import re
from collections.abc import Awaitable, Callable
from functools import cache, partial
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

from apps.access.link import frames, store
from apps.access.link.awareness.messages import is_relayed
from apps.access.link.batches import MAX_PER_SESSION, flushed
from apps.access.link.handlers import Frame, Handler, Sender, answer_with, replier
from apps.access.link.hub import Hub
from apps.access.link.session import Close, Session
from apps.core.devices.models import UeType
from apps.core.devices.services import answers, inbox, positions, registry
from apps.core.runtime import declarations
from apps.core.sbi import fields, problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType
from apps.core.sbi.services import require_one_of

MAX_REFUSAL = 200
ANSWER = re.compile(rb'"(?:ack|error)"')  # Spares most other frames a second reading.
UNKNOWN_TYPE = {"warning": f"/ueType is not one of {', '.join(UeType.values)}, so it counts as V2X."}


async def receive(hub: Hub, session: Session, raw: bytes) -> None:
    """Handles one frame. It returns before the frame is stored, unless the next one must wait for that."""
    if ready := handle(hub, session, raw):
        await ready()


def handle(hub: Hub, session: Session, raw: bytes) -> Callable[[], Awaitable[None]] | None:
    """Handles one frame. If the device's next one must wait, it returns the function that does so."""
    frame_id, is_registering = None, False
    try:
        frame = frames.read(raw)
        frame_id = frame["id"] if isinstance(frame.get("id"), str) else None
        kind = frames.Envelope.read(frame)["type"]
        if kind not in handlers():
            raise problems.invalid(
                "MANDATORY_IE_INCORRECT", {"/type": f"must be one of {', '.join(handlers())}"}
            )
        if not session.ue_id and kind != "register":
            raise Problem(401, "The first frame must be register.")
        handlers()[kind](hub, session, frame)
        is_registering = kind == "register"
    except Exception as error:
        session.reply(frame_id, problems.from_exception(error))
    if is_registering or session.call or hub.batches.is_full(session):
        return partial(_until_ready, hub, session, is_registering)
    return None


async def _until_ready(hub: Hub, session: Session, is_registering: bool) -> None:
    if is_registering:
        await flushed(session)
    elif session.call:
        await asyncio.wait([session.call])
    await hub.batches.room(session)


def handle_if_answer(hub: Hub, session: Session, raw: bytes) -> bool:
    """Handles an `ack` or an `error` out of turn, so that no report says FAIL for want of reading it.

    An answer to a frame that is not on its way must be stored, so a flood of those has to wait its turn.
    """
    if not session.ue_id or session.unstored >= 2 * MAX_PER_SESSION or not ANSWER.search(raw):
        return False
    with contextlib.suppress(Problem):
        if frames.read(raw).get("type") in ("ack", "error"):
            handle(hub, session, raw)
            return True
    return False


def register(hub: Hub, session: Session, frame: Frame) -> None:
    data = frames.Register.read(({"ueId": session.proven_id} if session.proven_id else {}) | frame)
    if (session.ue_id or session.proven_id) not in ("", data["ueId"]):
        raise problems.forbidden("/ueId", "must be this connection's own")
    service_ids, ue_type = data.get("serviceIds", []), frames.read_ue_type(frame.get("ueType"))
    registration = registry.Registration(
        data["ueId"],
        session.connection,
        0,
        service_ids,
        data.get("maxSegmentSize"),
        over_mqtt=bool(session.proven_id),
        accepts=data.get("accepts", []),
        ue_type=ue_type or UeType.V2X.value,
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
            hub.depart(session, data["ueId"])
        else:
            session.principal, profile = result
            session.segment_size = data.get("maxSegmentSize", settings.VAE_SEGMENT_SIZE)
            if session.ue_id and session.proven_id:
                hub.start_over(session)
                session.unreadable.clear()
            session.ue_id, session.service_ids, session.token = data["ueId"], frozenset(service_ids), ""
            session.accepts, session.ue_type = frozenset(registration.accepts), registration.ue_type
            session.unaccepted = partial(_refuse_for, hub, session)
            session.reply(frame.get("id"), None if ue_type else UNKNOWN_TYPE)
            hub.attach(session, profile)

    applicant = store.Applicant(session.token or data.get("token", ""), known, registration)
    hub.answers.store()
    hub.batches.add(store.admit, applicant, done, session)


def _refuse_for(hub: Hub, session: Session, held: inbox.Held) -> None:
    """In the device's name, and only once the delivery has taken its place in the window."""

    def refuse() -> None:
        if not session.closed:
            hub.store_until_done(answers.note_missed, held.id)
            hub.answered(session, held.id, 0, f"{held.type} is not among the frame types that it accepts")

    asyncio.get_running_loop().call_soon(refuse)


def position(hub: Hub, session: Session, frame: Frame) -> None:
    data = frames.Position.read(frame)
    time, accuracy = frames.read_time(frame.get("time")), frames.read_accuracy(frame.get("accuracy"))
    place = data["lat"], data["lon"], data.get("speed"), data.get("heading"), time, accuracy
    if reported := positions.reported(session.ue_id, session.connection, *place):
        hub.move(session, reported)
    if "id" not in frame:
        return
    warning = None
    if time is None and frame.get("time") is not None:
        warning = {"warning": "/time is not an RFC 3339 time with an offset, so it counts as now."}
    elif reported and reported is session.position and not reported.kept:
        warning = {"warning": f"/time is over {settings.VAE_POSITION_MAX_AGE:g} s ago, so it routes nothing."}
    elif accuracy is None and frame.get("accuracy") is not None:
        warning = {"warning": "/accuracy is not a number of metres, so the position counts as exact."}
    if reported:
        hub.places.save(session, lambda problem: session.reply(frame["id"], problem or warning))
    else:
        session.reply(frame["id"])


@cache
def _subscription_type() -> type[DataType]:
    others = {name: fields.Identifier() for name in declarations.keyed("subscribable")}
    return type("Subscribe", (DataType,), {"geoId": fields.Identifier(required=not others)} | others)


def subscribe(hub: Hub, session: Session, frame: Frame, wanted: bool = True) -> None:
    data = _subscription_type().read(frame)
    services = declarations.keyed("subscribable")
    names = sorted(services, key=lambda name: name not in data)
    if names:
        require_one_of(data, *(names if len(data.keys() & services) > 1 else ["geoId", *names])[:2])
    if names and names[0] in data:
        sender = Sender(session.ue_id, session.principal)
        service, arguments = services[names[0]], (sender, data[names[0]], wanted)
        if hasattr(service, "answer"):  # A `Batched` one.
            service.answer(hub, session, frame, *arguments)
        else:
            answer_with(hub, session, frame, service, *arguments)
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
    hub.batches.add(registry.save_subscribed, update, replier(session, frame), session)


def ack(hub: Hub, session: Session, frame: Frame, refusal: str = "") -> None:
    """An answer is never answered, so one to a repeated, withdrawn or relayed frame passes in silence."""
    delivery_id, segment = inbox.read_frame_id(frame.get("id", ""))
    if is_relayed(delivery_id):
        return
    if delivery_id:
        hub.answered(session, delivery_id, segment, refusal)
    elif session.pings:
        session.pings.answered(frame.get("id", ""))


def error(hub: Hub, session: Session, frame: Frame) -> None:
    problem = frame["problem"] if isinstance(frame.get("problem"), dict) else {}
    reason = str(problem.get("detail") or problem.get("title") or "no reason given")
    ack(hub, session, frame, reason[:MAX_REFUSAL].replace("\0", " "))


@cache
def handlers() -> dict[str, Handler]:
    """By frame type: the link's own, and those that APIs declare."""
    own = {each.__name__: each for each in (register, position, subscribe, unsubscribe, ack, error)}
    if taken := own.keys() & declarations.keyed("inbound"):
        raise ImproperlyConfigured(f"An app declares the frame {min(taken)}, which is the link's own.")
    return own | declarations.keyed("inbound")
