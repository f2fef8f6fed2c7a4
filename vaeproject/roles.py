"""The roles, each of which the supervisor runs in a process of its own."""

import contextlib
import gc
import os
import resource
import signal
import socket
import sys
import threading
import time
import warnings
from pathlib import Path

import django
from django.conf import settings


def web() -> None:
    from granian import Granian
    from granian.constants import Interfaces, SSLProtocols
    from granian.http import HTTP1Settings, HTTP2Settings
    from granian.log import LogLevels

    Granian(
        "vaeproject.front:application",
        # Granian takes an address, not a name.
        address=str(socket.getaddrinfo(settings.VAE_HOST, None, type=socket.SOCK_STREAM)[0][4][0]),
        port=settings.VAE_PORT,
        interface=Interfaces.RSGI,
        websockets=False,
        workers=settings.VAE_WEB_WORKERS,
        http1_settings=HTTP1Settings(max_buffer_size=64 * 1024),
        http2_settings=HTTP2Settings(max_headers_size=64 * 1024),
        backpressure=4096,  # Counts open connections, idle ones too.
        ssl_cert=settings.VAE_TLS_CERT,
        ssl_key=settings.VAE_TLS_KEY,
        ssl_protocol_min=SSLProtocols.tls12,
        log_level=LogLevels.error,
        workers_kill_timeout=7,
    ).serve()


def link() -> None:
    sys.setswitchinterval(0.0003)  # While the event loop is busy, each step of a query waits this long.
    django.setup()
    from apps.access.websocket.server import serve

    serve()


def worker() -> None:
    from vaeproject.celery import app

    sys.setswitchinterval(0.0005)  # While a task computes, each step of the outbox waits this long.
    if not settings.REDIS_URL:
        # The first sweep covers whatever piled up, and the transport lists the folder for each message.
        for message in (settings.VAE_DATA_DIR / "broker").glob("*.msg"):
            message.unlink(missing_ok=True)
    # Celery's warning about root is meant for pickled tasks. Ours are JSON and carry no arguments.
    warnings.filterwarnings("ignore", "You're running the worker with superuser privileges")
    # Threads, because the tasks wait on sockets and on the database. There are more than all sweeps have
    # slots, so that none can keep another waiting.
    without = {"without_gossip": True, "without_mingle": True, "without_heartbeat": True}
    running = app.Worker(pool_cls="threads", concurrency=56, loglevel="WARNING", quiet=True, **without)
    running.start()
    sys.exit(running.exitcode)


def beat() -> None:
    from vaeproject.celery import app

    app.Beat(quiet=True).run()


ROLES = {"web": web, "link": link, "worker": worker, "beat": beat}


def run(name: str, supervisor: int) -> None:
    os.setpgid(0, 0)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)
    with contextlib.suppress(OSError):
        Path("/proc/self/comm").write_text(f"vae-{name}")  # For ps and top.
    with contextlib.suppress(ValueError):  # Each vehicle is an open file, and 1,024 is a common default.
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    os.environ["CELERY_SKIP_CHECKS"] = "1"  # Django's checks would load every view into the worker.
    threading.Thread(target=end_with, args=[supervisor], daemon=True).start()
    sys.setswitchinterval(0.002)  # A database thread waits this long for the interpreter after each call.
    gc.freeze()  # What is loaded stays. Collections skip it, and leave its memory shared.
    ROLES[name]()


def end_with(supervisor: int) -> None:
    """If the supervisor is killed, no orphan may keep a port."""
    while os.getppid() == supervisor:
        time.sleep(0.2)
    os.killpg(0, signal.SIGKILL)
