"""What an API builds on to take frames from devices, and to run a service in the link process."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from aiohttp import web

from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.core.clients.principals import Principal
from apps.core.sbi.serializers import DataType

Frame = dict[str, Any]
# It runs on the event loop, so it must not use the database. A `Problem` that it raises is the answer.
Handler = Callable[[Hub, Session, Frame], None]


class Sender(NamedTuple):
    ue_id: str
    principal: Principal


class LinkService:
    """It runs for as long as the link process does."""

    routes: Sequence[web.RouteDef] = ()  # On the link's port.

    async def run(self, stop: asyncio.Event) -> None:
        """Returns soon after `stop` is set. If it raises, the process ends and is started again."""
        raise NotImplementedError


def replier(session: Session, frame: Frame) -> Callable[[Any], None]:
    return partial(session.reply, frame.get("id"))


def answer_with(
    hub: Hub, session: Session, frame: Frame, service: Callable[..., Any], *arguments: Any
) -> None:
    """Calls the service in a database thread. The `ack` follows, with the attributes that it returns."""
    hub.calls.add(session, (service, *arguments), replier(session, frame))


def stored(data_type: type[DataType], service: Callable[[Sender, dict[str, Any]], Any]) -> Handler:
    """A handler that validates the frame, and answers with the service."""

    def handle(hub: Hub, session: Session, frame: Frame) -> None:
        answer_with(
            hub, session, frame, service, Sender(session.ue_id, session.principal), data_type.read(frame)
        )

    return handle
