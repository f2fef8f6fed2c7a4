"""Notifications over HTTP, signed as Standard Webhooks describes."""

import asyncio
import base64
import hmac
import logging
import os
import socket
import ssl
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field

from aiohttp import web

from vaeclient.errors import BadSignature, CredentialsError, VaeError
from vaeclient.inbox import FAREWELL, Verdict

logger = logging.getLogger("vaeclient")

# Takes what tells a repeat, the body and the Link header.
Notified = Callable[[Hashable, bytes, str], asyncio.Task[Verdict]]

TOLERANCE = 300  # Seconds between the signature's time and ours.
MAX_BODY = 4 * 1024 * 1024


def verify(signing_secret: str, headers: Mapping[str, str], body: bytes) -> str:
    """Raises BadSignature unless the server sent this. Returns the webhook-id, which a repeat shares."""
    named = {name.lower(): value for name, value in headers.items()}
    webhook_id, timestamp = named.get("webhook-id", ""), named.get("webhook-timestamp", "")
    if not webhook_id or not timestamp.isdecimal() or len(timestamp) > 12:
        raise BadSignature("It has no webhook-id or webhook-timestamp.")
    signed = f"{webhook_id}.{timestamp}.".encode(errors="replace") + body
    expected = b"v1," + base64.b64encode(hmac.digest(_key(signing_secret), signed, "sha256"))
    signatures = named.get("webhook-signature", "").encode(errors="replace").split()
    if not any(hmac.compare_digest(expected, signature) for signature in signatures):
        raise BadSignature("Its signature does not match the signing secret.")
    if abs(time.time() - int(timestamp)) > TOLERANCE:
        raise BadSignature(f"It was signed more than {TOLERANCE} s from now. Are both clocks right?")
    return webhook_id


def _key(signing_secret: str) -> bytes:
    try:
        if key := base64.b64decode(signing_secret.removeprefix("whsec_"), validate=True):
            return key
    except ValueError:
        pass
    raise CredentialsError(
        "Notifications over HTTP need the client's signing secret, which begins with whsec_. "
        "Set VAE_SIGNING_SECRET, or add signing_secret to the credentials."
    )


def status_of(verdict: Verdict) -> int:
    return 503 if verdict.later else 422 if verdict.refusal else 204


@dataclass(frozen=True)
class Webhook:
    """Where an `Application` listens. `url` is how the server reaches that, if it is not the same."""

    port: int = 0
    host: str = "127.0.0.1"
    url: str | None = None
    tls: ssl.SSLContext | None = field(default=None, repr=False)
    verify: bool = True  # False takes anyone's requests, which is only for trials on loopback.


class Listener:
    def __init__(self, webhook: Webhook, signing_secret: str, notified: Notified) -> None:
        if webhook.verify:
            _key(signing_secret)
        if not webhook.url and webhook.host in ("", "0.0.0.0", "::"):
            raise ValueError("A Webhook on all addresses needs the url by which the server reaches it.")
        self.webhook, self._secret, self._notified = webhook, signing_secret, notified
        self.url = ""
        self._runner: web.AppRunner | None = None

    async def open(self) -> None:
        host, port, tls = self.webhook.host, self.webhook.port, self.webhook.tls
        try:
            bound = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=512
            )
        except (OSError, OverflowError) as error:
            number = getattr(error, "errno", None) or 0
            reason = os.strerror(number) if number > 0 else error
            raise VaeError(f"Cannot listen on {host}:{port}: {reason}.") from None
        own = f"{f'[{host}]' if ':' in host else host}:{bound.getsockname()[1]}"
        self.url = self.webhook.url or f"{'https' if tls else 'http'}://{own}/notify"
        app = web.Application(client_max_size=MAX_BODY)
        app.router.add_post("/{path:.*}", self._answer)
        self._runner = web.AppRunner(
            app, access_log=None, handler_cancellation=True, shutdown_timeout=FAREWELL
        )
        await self._runner.setup()
        await web.SockSite(self._runner, bound, ssl_context=tls, backlog=512).start()

    async def close(self) -> None:
        if self._runner:
            await self._runner.cleanup()

    async def _answer(self, request: web.Request) -> web.Response:
        body = await request.read()
        webhook_id = request.headers.get("webhook-id") or object()
        try:
            if self.webhook.verify:
                verify(self._secret, request.headers, body)
        except BadSignature as error:
            logger.warning("A request from %s is no notification. %s", request.remote, error)
            return web.Response(status=401)  # Repeated for a while, in which a wrong secret can be mended.
        verdict = await asyncio.shield(self._notified(webhook_id, body, request.headers.get("Link", "")))
        if verdict.answer:
            return web.json_response(text=verdict.answer)
        return web.Response(status=status_of(verdict), text=verdict.refusal or None)
