import math
from collections.abc import Callable
from functools import partial
from typing import Any

import uvloop
from celery import signals
from django.utils import timezone

from apps.core.outbox import leases, webhooks
from apps.core.outbox.dispatcher import Dispatcher
from apps.core.outbox.http import GuardedClient
from apps.core.outbox.remotes import RemoteSessions
from apps.core.runtime.background.sweeps import start_here, stopping, sweep
from apps.core.runtime.processes import heartbeats


@sweep("outbox.drain", when=lambda: bool(leases.first_due(heartbeats.process_name(), timezone.now())))
def drain() -> None:
    """It runs until the worker stops, so that no message waits for a task to start."""
    uvloop.run(send_all(stopping.is_set, math.inf))


@signals.worker_ready.connect
def start_draining(**_: Any) -> None:
    start_here("outbox.drain")


async def send_all(stop: Callable[[], bool], linger: float) -> None:
    client, remotes = GuardedClient(), RemoteSessions()
    try:
        await Dispatcher(partial(webhooks.post, client, remotes)).run(stop, linger)
    finally:
        await client.close()
        await remotes.close()
