import asyncio
import contextlib
import json
import logging
from collections.abc import Hashable
from functools import partial
from typing import Any

from vaeclient import documents, incoming
from vaeclient.client import BUSY, Answer, Login, client_for
from vaeclient.configuring import Configuring
from vaeclient.documents import Document, document
from vaeclient.errors import Closed, Problem, Unreachable, VaeError
from vaeclient.inbox import LATER, TAKEN, Verdict
from vaeclient.notification_socket import NotificationSocket
from vaeclient.reports import Reports
from vaeclient.resources import Resource, Subscription
from vaeclient.sockets import StatusHook
from vaeclient.webhook import Listener, Webhook

logger = logging.getLogger("vaeclient")

SUBSCRIPTIONS = "/vae-message-delivery/v1/subscriptions"
REGISTRATIONS = "/msgs-asregistration/v1/registrations"
DELIVER = "/msgs-msgdelivery/v1/deliver-"
OVER_WEBSOCKET = {"suppFeat": "3", "websockNotifConfig": {"requestWebsocketUri": True}}
ROOM = 1024  # Notifications that wait for the program.


class Application(Configuring):
    """An application server. Use it in `async with`, and read its notifications with `async for`.

    `name` is its appSerId and asSvcId. `client` is a `Client`, or the credentials for one. Notifications
    come over WebSockets, unless it has a `webhook`. Further keywords of the methods are further attributes
    of the request, under their JSON names.
    """

    def __init__(
        self,
        name: str,
        client: Login = None,
        *,
        webhook: Webhook | None = None,
        on_status: StatusHook | None = None,
    ) -> None:
        super().__init__(client_for(client), ROOM)
        self.name, self._on_status = name, on_status
        secret = self.client.credentials.signing_secret
        self._listener = Listener(webhook, secret, self._notified) if webhook else None
        self._sockets: dict[str, NotificationSocket] = {}  # By their resources' URIs.
        self._temporary: dict[str, None] = {}  # The URIs to delete at the end.
        self._reports = Reports()

    async def _start(self) -> None:
        await self.client.token()
        if self._listener:
            await self._listener.open()

    async def _stop(self) -> None:
        self._reports.give_up(Closed("The application was closed before the report came."))
        async with contextlib.AsyncExitStack() as steps:  # From the last up, each even if another fails.
            if self._listener:
                steps.push_async_callback(self._listener.close)
            steps.push_async_callback(self._clear_away)
            for socket in self._sockets.values():
                steps.push_async_callback(socket.close)
            steps.push_async_callback(self._once.close)

    async def subscribe(
        self, service: str, *, geo_id: str | None = None, keep: bool = False, **fields: Any
    ) -> Subscription:
        """It ends with the application, and so does what is still held for vehicles, unless you `keep` it."""
        body = document(fields, appSerId=self.name, serviceId=service, geoId=geo_id)
        created = await self.create(SUBSCRIPTIONS, body, keep=keep)
        return Subscription(self, created.uri, created.data)

    async def resume(self, uri: str) -> Subscription:
        """Takes up what an earlier run has kept, with the notifications that have waited since."""
        self._require_open()
        data = (await self.client.request("GET", uri)).data
        await self._hear(uri, data)
        return Subscription(self, uri, data)

    async def create(self, path: str, body: Document, *, keep: bool = False, notify: bool = True) -> Resource:
        """A resource of any API. With `notify`, its notifications arrive here unless it has a notifUri."""
        self._require_open()
        if not notify or "notifUri" in body:
            answer = await self.client.request("POST", path, body)
        elif self._listener:
            answer = await self.client.request("POST", path, body | {"notifUri": self._listener.url})
        else:
            answer = await self._create_with_socket(path, OVER_WEBSOCKET | body)
        uri = answer.headers["Location"]
        if not keep:
            self._temporary[uri] = None
        await self._hear(uri, answer.data)
        return Resource(self, uri, answer.data)

    async def follow(self, websocket_uri: str) -> None:
        """Receives from the websocketUri of a resource that was made elsewhere."""
        await self._open_socket(websocket_uri, websocket_uri)

    async def register(self, *, keep: bool = False, **fields: Any) -> Resource:
        """For MSGin5G, whose messages and reports come only over HTTP."""
        body = document(fields, asSvcId=self.name, targetUri=self._require_webhook("MSGin5G has").url)
        return await self.create(REGISTRATIONS, body, keep=keep, notify=False)

    async def send_message(
        self,
        to: tuple[str, str],
        text: str,
        *,
        store: bool = True,
        report: bool = True,
        msg_id: str | None = None,
        **fields: Any,
    ) -> str:
        """An MSGin5G message, after `register`. Returns its msgId, which its `MessageReport` will name."""
        return await self._deliver("as-message", documents.message(to, text, msg_id, store, report, fields))

    async def _deliver(self, operation: str, body: Document) -> str:
        body = {"oriAddr": documents.address(("AS", self.name))} | body
        answer = await self.client.request("POST", DELIVER + operation, body, repeatable=True)
        return documents.require_accepted(answer.data or {}, body["msgId"])

    async def _create_with_socket(self, path: str, body: Document) -> Answer:
        """The standard wants a notifUri even so. It gets only the reports that are owed after the end."""
        try:
            return await self.client.request("POST", path, body | {"notifUri": f"{self.client.api}/nobody"})
        except Problem as problem:
            if "/notifUri" not in problem.invalid_params:
                raise
        # The server may not call its own address. This name never resolves (RFC 6761).
        return await self.client.request("POST", path, body | {"notifUri": "https://nobody.invalid/"})

    async def _hear(self, uri: str, data: Document | None) -> None:
        if websocket_uri := (data or {}).get("websockNotifConfig", {}).get("websocketUri"):
            await self._open_socket(uri, websocket_uri)

    async def _open_socket(self, uri: str, websocket_uri: str) -> None:
        self._require_open()
        if uri in self._sockets:
            return
        socket = self._sockets[uri] = NotificationSocket(
            self.client, websocket_uri, self._notified, partial(self._lost, uri), self._on_status
        )
        try:
            await socket.open()
        except BaseException:
            self._sockets.pop(uri, None)
            await socket.close()
            raise

    def _lost(self, uri: str, error: BaseException) -> None:
        self._sockets.pop(uri, None)
        self._temporary.pop(uri, None)  # It has ended, or now serves a newer connection.
        self._reports.give_up(error, uri)
        self._interrupt(error)

    def _require_open(self) -> None:
        if not self._receiving:
            raise Closed("The application is not open. Use it in `async with`.")

    def _require_heard(self, resource: Resource) -> None:
        self._require_open()
        if resource.uri in self._sockets:
            return
        if "websockNotifConfig" in resource.data:
            raise Closed(f"The notification socket of {resource.uri} has ended.")
        if not self._listener or resource.data.get("notifUri") != self._listener.url:
            raise ValueError("This subscription's reports go to another notifUri. Use `send`.")

    async def _delete(self, uri: str) -> None:
        if socket := self._sockets.pop(uri, None):
            await socket.close()
            self._reports.give_up(Closed(f"{uri} was deleted before the report came."), uri)
        try:
            await self.client.request("DELETE", uri)
        except Problem as problem:
            if problem.status != 404:
                raise
        self._temporary.pop(uri, None)

    async def _clear_away(self) -> None:
        """Else each run would leave a subscription behind, whose uplinks nobody takes."""
        if ending := self._reports.expected(self._temporary):
            logger.warning(
                "%d downlinks have no report yet, and end with their subscription. "
                "Use `deliver` to wait for it, send with report=False, or subscribe with keep=True.",
                ending,
            )
        try:
            async with asyncio.timeout(self.client.timeout / 3):
                for uri in reversed(list(self._temporary)):
                    await self._delete(uri)
        except (VaeError, TimeoutError) as error:
            logger.warning("Not deleted: %s. %s", ", ".join(self._temporary), error)

    def _notified(self, key: Hashable, body: bytes, link: str) -> asyncio.Task[Verdict]:
        return self._once.run(key, partial(self._take, body, link))

    async def _take(self, body: bytes, link: str) -> Verdict:
        try:
            item = incoming.from_notification(json.loads(body), link)
        except incoming.UNREADABLE as error:
            logger.warning("A notification cannot be read, and is refused: %s", type(error).__name__)
            return Verdict("The notification cannot be read")
        if isinstance(item, incoming.ReceptionReport) and await self._reports.claim(item):
            return TAKEN
        verdict = await self._hand_over(item)
        if isinstance(item, incoming.ReceptionReport) and not verdict.later:
            self._reports.forget(item.delivery)
        if verdict == TAKEN and isinstance(item, incoming.Message) and item.data.get("delivStReqInd"):
            try:
                await self._deliver("report", documents.success_report(item.data))
            except VaeError as error:
                logger.warning("The report on message %r was not taken: %s", item.msg_id, error)
                if isinstance(error, Unreachable) or (isinstance(error, Problem) and error.status in BUSY):
                    return LATER  # Else its sender would never hear of it.
        return verdict
