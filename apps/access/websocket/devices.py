"""The device link over a WebSocket, at /link/v1."""

import asyncio
import contextlib

from aiohttp import WSMsgType, web
from django.conf import settings

from apps.access.link.hub import Hub
from apps.access.link.pings import Pings
from apps.access.link.session import Close, Session
from apps.access.websocket.hearing import SocketHearing
from apps.access.websocket.intake import Intake
from apps.access.websocket.wire import PONG, Gate, SocketWire, new_socket
from apps.core.clients import principals
from apps.core.sbi import problems

REGISTER_WITHIN = 10.0
DRAIN = 3.0
MAX_UNREGISTERED = 2000


class DeviceSockets:
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.sessions: set[Session] = set()
        self.draining = False
        self.gates: dict[Session, Gate] = {}

    async def handle(self, request: web.Request) -> web.StreamResponse:
        if len(self.sessions) >= settings.VAE_LINK_CONNECTIONS or len(self.gates) >= MAX_UNREGISTERED:
            raise problems.unavailable("This link process has all the connections that it can take.")
        socket, transport = new_socket(request, settings.VAE_MAX_BODY, autoping=False)
        await socket.prepare(request)
        wire = SocketWire(socket, transport)
        session = Session(wire, principals.bearer_token(request.headers.get("Authorization", "")))
        pings = session.pings = Pings(wire.ping)
        hearing = session.hearing = SocketHearing(wire)
        intake = Intake(self.hub, session, lambda: not (session.closed or self.draining))
        self.sessions.add(session)
        self.gates[session] = Gate(transport)
        deadline = asyncio.get_running_loop().call_later(REGISTER_WITHIN, self._close_unregistered, session)
        if "Authorization" in request.headers:
            self.hub.batches.add(
                principals.look_up, session.token, lambda found: self._checked(session, found)
            )
        try:
            async for message in socket:
                if message.type == WSMsgType.TEXT:
                    if intake.take(message.data):
                        await intake.emptied()
                    if session.ue_id and session in self.gates:
                        self.gates.pop(session).open()
                elif message.type == WSMsgType.BINARY:
                    session.reply(None, problems.malformed("Send JSON in text frames, not binary ones."))
                elif message.type == WSMsgType.PING:
                    wire.write(bytes(message.data), PONG)
                elif message.type == WSMsgType.PONG:
                    pings.answered(name := message.data.decode(errors="replace"))
                    hearing.confirm(name)
            await intake.emptied()
        finally:
            deadline.cancel()
            self.sessions.discard(session)
            self.gates.pop(session, None)
            self.hub.detach(session)
        if wire.closing:
            await wire.closing
        return socket

    def _checked(self, session: Session, principal: object) -> None:
        if principal is None:
            self.hub.close(session, Close.UNAUTHENTICATED, "The token is unknown, expired or revoked.")

    def _close_unregistered(self, session: Session) -> None:
        if session.ue_id:
            return
        if session.unstored:  # The delay is ours.
            self.hub.close(session, Close.TRY_AGAIN, "The server is busy.")
        else:
            self.hub.close(session, Close.UNAUTHENTICATED, f"No register frame within {REGISTER_WITHIN:g} s.")

    async def drain(self) -> None:
        """Answers what it has taken before it closes, so that vehicles need not send that again."""
        self.draining = True
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(DRAIN):
                while any(each.unstored or each.call for each in self.sessions):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
        for session in list(self.sessions):
            self.hub.close(session, Close.GOING_AWAY, "The server is stopping.")
