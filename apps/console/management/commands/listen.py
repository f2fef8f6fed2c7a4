import json
import os
from argparse import ArgumentParser
from typing import Any

from aiohttp import web
from django.core.management import BaseCommand, CommandError

from apps.console.trial import readable


class Command(BaseCommand):
    help = "Prints the notifications that arrive at any path, and answers 204."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--host", default="127.0.0.1", help="address to listen on (%(default)s)")
        parser.add_argument("--port", type=int, default=9000, help="port to listen on (%(default)s)")

    def handle(self, *, host: str, port: int, **_: Any) -> None:
        def ready(_: str) -> None:
            print(f"Listening. Use the notifUri http://{host}:{port}/notify", flush=True)

        app = web.Application()
        app.router.add_post("/{path:.*}", show)
        try:
            web.run_app(app, host=host, port=port, access_log=None, print=ready)
        except (OSError, OverflowError) as error:
            number = getattr(error, "errno", None) or 0
            reason = os.strerror(number) if number > 0 else error
            raise CommandError(f"Cannot listen on {host}:{port}: {reason}.") from None


async def show(request: web.Request) -> web.Response:
    body = await request.read()
    try:
        line = readable(json.loads(body))
    except ValueError:
        line = repr(body)
    about = f"  # {request.headers['Link']}" if "Link" in request.headers else ""
    print(f"notification: {line}{about}", flush=True)
    return web.Response(status=204)
