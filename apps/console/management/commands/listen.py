import asyncio
import json
import os
from argparse import ArgumentParser
from email.parser import BytesHeaderParser
from pathlib import Path
from typing import Any

import aiohttp
from aiohttp import web
from django.core.management import CommandError

from apps.console.trial import ClientCommand, fetch_token, new_session, read_credentials, readable
from apps.core.outbox.http import describe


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
    show(await request.read(), request.headers.get("Link"))
    return web.Response(status=204)


async def follow(uri: str, api: str, credentials: dict[str, str]) -> None:
    async with new_session() as http:
        headers = {"Authorization": f"Bearer {await fetch_token(http, api, credentials)}"}
        try:
            async with http.ws_connect(uri, headers=headers, heartbeat=20) as socket:
                print("Connected.", flush=True)
                async for message in socket:
                    if message.type == aiohttp.WSMsgType.BINARY:
                        head, _, body = message.data.partition(b"\r\n\r\n")
                        show(body, BytesHeaderParser().parsebytes(head)["Link"])
                        await socket.send_bytes(head.splitlines()[0] + b"\r\n204 No Content\r\n\r\n")
        except (aiohttp.ClientError, OSError) as error:
            raise CommandError(f"{describe(error, 10)}. Is {uri} a websocketUri of this client?") from None
    print(f"The server closed the connection with code {socket.close_code}.")


def show(body: bytes, link: str | None) -> None:
    try:
        line = readable(json.loads(body))
    except ValueError:
        line = repr(body)
    print(f"notification: {line}" + (f"  # {link}" if link else ""), flush=True)
