"""Notifications over WebSocket (TS 29.122 clause 5.2.5.4): a second way out of the outbox."""

import asyncio
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from aiohttp import WSMsgType, web
from django.conf import settings
from django.db import transaction

from apps.access.link.hub import Hub
from apps.access.link.session import Close
from apps.access.link.store import Changes, each
from apps.access.websocket.wire import BINARY, SocketWire, new_socket
from apps.core.clients import principals
from apps.core.clients.principals import Principal
from apps.core.outbox import services as outbox
from apps.core.outbox import subscribers
from apps.core.outbox.dispatcher import Dispatcher
from apps.core.outbox.http import MAX_RESPONSE, Answer
from apps.core.outbox.outcomes import Job, Outcome, outcome_of
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes
from apps.core.sbi import problems
from apps.core.sbi.models import Resource
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import find, require_scope

ACKNOWLEDGEMENT = re.compile(
    rb"3GPP-WS-Notif-Seq: *(\d{1,10}) *\r?\n(?:HTTP/1\.[01] )?([2-5]\d\d)(?!\d)[^\r\n]*(.*)",
    re.IGNORECASE | re.DOTALL,
)
RETRY_AFTER = re.compile(rb"\nRetry-After:([ -~]*)", re.IGNORECASE)


def notification_frame(job: Job) -> bytes:
    body = job.body.encode()
    lines = [
        f"3GPP-WS-Notif-Seq: {job.sequence:04d}",
        "Content-Type: application/json",
        f"Content-Length: {len(body)}",
    ]
    if job.related:
        lines.append(f'Link: <{job.related}>; rel="related"')
    return "\r\n".join([*lines, "", ""]).encode() + body


def read_acknowledgement(frame: bytes) -> tuple[int, Answer] | None:
    if not (match := ACKNOWLEDGEMENT.match(frame)):
        return None
    wait = RETRY_AFTER.search(match[3])
    return int(match[1]), Answer(int(match[2]), {"Retry-After": wait[1].decode()} if wait else {}, b"")


class Admission(NamedTuple):
    principal: Principal
    resource_id: str
    receiver_id: int
    stamp: int  # Of two sockets for one resource, the later stays.


@transaction.atomic
def _admit(token: str, resource_id: str) -> Admission:
    [principal] = principals.look_up([token])
    if principal is None:
        raise problems.unauthenticated(token)
    resource = find(Resource.objects.all(), principal, pk=resource_id)
    require_scope(principal, resource.specific().path)
    if not subscribers.has_socket(resource.data):
        raise Problem(404, "This resource has no websocketUri.", resource.not_found_cause)
    url, stamp = subscribers.socket_of(resource), time.time_ns()
    changes.announce(Topic.SOCKET, f"{resource.pk} {stamp}")
    outbox.resume(resource.client_id, url)
    return Admission(principal, str(resource.pk), outbox.receiver_id(resource.client_id, url), stamp)


admit: Callable[[Sequence[tuple[str, str]]], list] = each(_admit)


@dataclass
class Listener:
    admission: Admission
    wire: SocketWire
    unanswered: dict[int | None, asyncio.Future[Answer | None]] = field(default_factory=dict)


class NotificationSockets:
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.listeners: dict[int, Listener] = {}
        self.dispatcher = Dispatcher(self._send, self.listeners.keys())
        hub.observers.append(self._apply)

    async def run(self) -> None:
        await self.dispatcher.run(lambda: self.hub.stopping, linger=float("inf"))

    async def handle(self, request: web.Request) -> web.StreamResponse:
        socket, transport = new_socket(request, MAX_RESPONSE)
        token = principals.bearer_token(request.headers.get("Authorization", ""))
        admission = await self.hub.batches.result(admit, (token, request.match_info["resource"]))
        if isinstance(admission, Problem):
            raise admission
        await socket.prepare(request)
        if older := self.listeners.get(admission.receiver_id):
            self._close(older, Close.REPLACED, "A newer connection has this URI.")
        listener = self.listeners[admission.receiver_id] = Listener(
            admission, SocketWire(socket, transport, BINARY)
        )
        self.dispatcher.woken.set()
        try:
            async for message in socket:
                read = (
                    read_acknowledgement(message.data)
                    if message.type in (WSMsgType.BINARY, WSMsgType.TEXT)
                    else None
                )
                if read is None:
                    self._close(
                        listener, Close.BAD_DATA, "Expected 3GPP-WS-Notif-Seq: N, CRLF, and a status line."
                    )
                elif (waiting := listener.unanswered.get(read[0])) and not waiting.done():
                    waiting.set_result(read[1])
        finally:
            self._drop(listener)
        if listener.wire.closing:
            await listener.wire.closing
        return socket

    async def _send(self, job: Job) -> Outcome | None:
        if not (listener := self.listeners.get(job.receiver_id)):
            return None
        if job.sequence in listener.unanswered:  # The numbers have wrapped around while one waited.
            return Outcome(job, "Its sequence number is in use", retry=True)
        listener.unanswered[job.sequence] = waiting = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(settings.VAE_NOTIFY_TIMEOUT):
                await listener.wire.room()
                listener.wire.write(notification_frame(job))
                answer = await waiting
        except TimeoutError:
            return Outcome(job, f"No acknowledgement within {settings.VAE_NOTIFY_TIMEOUT:g} s", retry=True)
        finally:
            del listener.unanswered[job.sequence]
        return outcome_of(job, answer) if answer else None

    def _drop(self, listener: Listener) -> None:
        """What it has not acknowledged stays in the outbox for the next socket."""
        if self.listeners.get(listener.admission.receiver_id) is listener:
            del self.listeners[listener.admission.receiver_id]
        for waiting in listener.unanswered.values():
            if not waiting.done():
                waiting.set_result(None)

    def _close(self, listener: Listener, code: Close, reason: str) -> None:
        listener.wire.close(code, reason)
        self._drop(listener)

    def close_all(self) -> None:
        for listener in list(self.listeners.values()):
            self._close(listener, Close.GOING_AWAY, "The server is stopping.")

    def _apply(self, changed: Changes) -> None:
        if not changed.keys() & {Topic.TOKEN, Topic.CLIENT, Topic.RESOURCE, Topic.SOCKET}:
            return
        ended = {*changed.get(Topic.RESOURCE, ()), *changed.get(Topic.SOCKET, ())}
        newest = dict(sorted(key.split() for key in changed.get(Topic.SOCKET, ()) if " " in key))
        for listener in list(self.listeners.values()):
            principal, resource_id, _, stamp = listener.admission
            if principal.is_revoked_by(changed):
                self._close(listener, Close.UNAUTHENTICATED, "The token was revoked.")
            elif resource_id in ended:
                self._close(listener, Close.ENDED, "The resource has ended, or no longer uses a WebSocket.")
            elif int(newest.get(resource_id, 0)) > stamp:
                self._close(listener, Close.REPLACED, "A newer connection has this URI.")
