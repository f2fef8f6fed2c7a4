"""The operator's test of a remote system: a new connection, a new token, and a GET that changes nothing."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from django.conf import settings

from apps.core.outbox.http import Answer, Failure
from apps.core.outbox.models import Remote
from apps.core.outbox.remotes import RemoteSession, fault_in, store_health
from apps.core.runtime import declarations

SECONDS = 5.0  # For each request.
_REFUSED_CALLS = ("HTTP 400", "HTTP 403")  # Their cause may lie in what a real call carries.


class Finding(NamedTuple):
    text: str
    level: str  # success, warning or error


def probe(remotes: Sequence[Remote]) -> list[Finding]:
    """Tests them all at once, and stores what that shows of their health."""

    async def ask_all() -> list[Answer | Failure]:
        return await asyncio.gather(*map(_ask, remotes))

    return [_judge(remote, answer) for remote, answer in zip(remotes, asyncio.run(ask_all()), strict=True)]


def _path(remote: Remote) -> str:
    kind = declarations.keyed("remote_kinds").get(remote.kind)
    return kind.probe.format(settings=settings) if kind else ""


async def _ask(remote: Remote) -> Answer | Failure:
    try:
        session = RemoteSession(remote)
        session.keeps_health = False
        try:
            return await session.request("GET", _path(remote) or "/", seconds=SECONDS)
        finally:
            await session.client.close()
    except Failure as failure:
        return failure


def _judge(remote: Remote, answer: Answer | Failure) -> Finding:
    if isinstance(answer, Failure):
        fault = str(answer)
    elif not _path(remote) and not answer.passing:
        return Finding(f"{remote} can be reached. Only a real call shows whether it serves us.", "warning")
    elif answer.status != 405:
        fault = fault_in("GET", answer)
    elif remote.last_error.startswith(_REFUSED_CALLS):
        text = f"{remote} has the API, but its last real call got {remote.last_error}. The next one decides."
        return Finding(text, "warning")
    else:
        fault = ""  # The path is there, and takes only POST.
    store_health(remote, fault)
    if fault:
        return Finding(f"{remote} is failing: {fault}.", "error")
    return Finding(f"{remote} answers, and has the API.", "success")
