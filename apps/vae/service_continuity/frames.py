"""`discover` from a vehicle."""

import asyncio
from concurrent.futures import Future

from apps.access.link import store
from apps.access.link.handlers import Frame
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.core.sbi import areas, fields
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType
from apps.core.sbi.services import require_service
from apps.vae.service_continuity import services

MAX_QUESTIONS = 16

_discover = store.each(services.discover)


class Discover(DataType):
    geoId = areas.GeoId(required=True)
    serviceId = fields.Identifier(required=True)


def discover(hub: Hub, session: Session, frame: Frame) -> None:
    data = Discover.read(frame)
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
