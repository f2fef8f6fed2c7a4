from collections.abc import Callable
from functools import partial

import uvloop
from django.utils import timezone

from apps.core.outbox import leases, webhooks
from apps.core.outbox.dispatcher import Dispatcher
from apps.core.outbox.http import GuardedClient
from apps.core.outbox.remotes import RemoteSessions
from apps.core.runtime.background.sweeps import stopping, sweep
from apps.core.runtime.processes import heartbeats

LINGER = 15.0  # Keeps connections, and the faster kind of wake-up, through a lull.


def _is_due() -> bool:
    return bool(leases.first_due(heartbeats.process_name(), timezone.now()))


@sweep("outbox.drain", when=_is_due)
def drain() -> None:
    if _is_due():
        uvloop.run(send_all(stopping.is_set, LINGER))


async def send_all(stop: Callable[[], bool], linger: float) -> None:
    client, remotes = GuardedClient(), RemoteSessions()
    try:
        await Dispatcher(partial(webhooks.post, client, remotes)).run(stop, linger)
    finally:
        await client.close()
        await remotes.close()
