import asyncio
import json
import os
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from aiohttp import web
from django.core.management import CommandError

from apps.console.trial import (
    ClientCommand,
    as_command_errors,
    new_client,
    read_credentials,
    readable,
    say_trying_again,
)
from vaeclient import Application, Closed, Incoming, Problem, ReceptionReport, Unreachable, VaeError


class Command(ClientCommand):
    help = "Prints the notifications that arrive at any path, or over a WebSocket, and answers 204."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--host", default="127.0.0.1", help="address to listen on (%(default)s)")
        parser.add_argument("--port", type=int, default=9000, help="port to listen on (%(default)s)")
        parser.add_argument(
            "--websocket", metavar="URI", help="a websocketUri to open instead; needs credentials"
        )
        super().add_arguments(parser)

    def handle(
        self, *, host: str, port: int, websocket: str | None, credentials: Path | None, api: str, **_: Any
    ) -> None:
        if websocket:
            with as_command_errors():
                asyncio.run(follow(websocket, api, read_credentials(credentials)))
            return

        def ready(_: str) -> None:
            print(f"Listening. Use the notifUri http://{host}:{port}/notify", flush=True)

        app = web.Application()
        app.router.add_route("*", "/{path:.*}", answer)
        try:
            web.run_app(app, host=host, port=port, access_log=None, print=ready)
        except (OSError, OverflowError) as error:
            number = getattr(error, "errno", None) or 0
            reason = os.strerror(number) if number > 0 else error
            raise CommandError(f"Cannot listen on {host}:{port}: {reason}.") from None


async def answer(request: web.Request) -> web.Response:
    """Not vaeclient's Webhook: this shows whatever comes, repeats too, and needs no signing secret."""
    show(await request.read(), request.headers.get("Link"))
    return web.Response(status=204)


async def follow(uri: str, api: str, credentials: dict[str, str]) -> None:
    def on_status(fault: VaeError | None) -> None:
        if fault:
            say_trying_again(fault)
        else:
            print("Connected.", flush=True)

    def notified(notification: Incoming) -> None:
        link = None
        if isinstance(notification, ReceptionReport):
            link = f'<{notification.delivery}>; rel="related"'
        show(json.dumps(notification.data).encode(), link)

    if not uri.startswith(("ws://", "wss://", "http://", "https://")):
        raise CommandError(f"--websocket must be a ws or wss URL, not {uri!r}.")
    async with Application("listen", new_client(credentials, api, uri), on_status=on_status) as application:
        try:
            await application.follow(uri)
        except (Problem, Unreachable) as error:
            raise CommandError(f"{error} Is it a websocketUri of this client?") from None
        try:
            await application.serve(notified)
        except Closed as closed:
            print(f"The server closed the connection with code {closed.code}.")


def show(body: bytes, link: str | None) -> None:
    try:
        line = readable(json.loads(body))
    except ValueError:
        line = repr(body)
    print(f"notification: {line}" + (f"  # {link}" if link else ""), flush=True)
