"""Runs one of the baseline's processes: setup, web, link or worker."""

import asyncio
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import django
import requests
import uvloop
from aiohttp import web
from celery import Celery
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from granian import Granian

os.environ["DJANGO_SETTINGS_MODULE"] = "benchmarks.baseline.settings"
django.setup()

from oauth2_provider.models import Application  # noqa: E402

from benchmarks.baseline.models import Message  # noqa: E402

THREADS = 8
celery = Celery(broker=os.environ["REDIS_URL"])
# With the default limit, the thread pool waits on its own acknowledgements, and would be far slower.
celery.conf.update(task_ignore_result=True, worker_prefetch_multiplier=0)
celery.conf.CELERY_DB_REUSE_MAX = 10**9  # Otherwise each task opens a database connection.


@celery.task(name="notify")
def notify(pk: int) -> None:
    message = Message.objects.get(pk=pk)
    body = {"ueId": message.ueId, "payload": message.payload}
    requests.post(os.environ["NOTIF_URI"], json=body, timeout=10).raise_for_status()
    Message.objects.filter(pk=pk).update(sent=True)


def store(ue_id: str, payload: str) -> None:
    notify.delay(Message.objects.create(ueId=ue_id, payload=payload).pk)


async def link(request: web.Request) -> web.WebSocketResponse:
    socket, ue_id = web.WebSocketResponse(), ""
    await socket.prepare(request)
    async for message in socket:
        frame = message.json()
        if frame["type"] == "register":
            ue_id = frame["ueId"]
        else:
            await asyncio.get_running_loop().run_in_executor(
                request.app["threads"], store, ue_id, frame["payload"]
            )
        await socket.send_json({"type": "ack", "id": frame["id"]})
    return socket


match sys.argv[1:]:
    case ["setup"]:
        for arguments in (["auth"], ["oauth2_provider"], ["--run-syncdb"]):
            call_command("migrate", *arguments, verbosity=0)
        grant = {"client_type": "confidential", "authorization_grant_type": "client-credentials"}
        Application.objects.create(client_id="id", client_secret="secret", **grant)
    case ["web", port, processes]:
        server = Granian(
            "",
            port=int(port),
            interface="wsgi",
            workers=int(processes),
            blocking_threads=THREADS,
            backpressure=4096,
            log_level="error",
        )
        server.serve(target_loader=get_wsgi_application, wrap_loader=False)
    case ["link", port]:
        app = web.Application()
        app["threads"] = ThreadPoolExecutor(THREADS)
        app.router.add_get("/link/v1", link)
        web.run_app(
            app, host="127.0.0.1", port=int(port), print=None, access_log=None, loop=uvloop.new_event_loop()
        )
    case ["worker"]:
        options = (
            f"--pool=threads --concurrency={THREADS} --without-gossip --without-mingle --without-heartbeat"
        )
        celery.start(["--quiet", "worker", *options.split()])
