import asyncio
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

from django.conf import settings

from apps.core.clients.principals import Principal
from apps.core.geo.services import is_offered
from apps.core.outbox import remotes
from apps.core.outbox.http import Failure
from apps.core.outbox.models import Remote
from apps.core.sbi.areas import require_geo_id
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import require_service

GEO_AREAS = "/vae-service-continuity/v1/geo-areas"
CACHE_SIZE = 10_000
AFTER_SILENCE = 1.0  # How long "a peer did not answer" is kept.

Verdict = str | Problem  # An API root, or why there is none.

_asked: dict[tuple[Any, ...], tuple[float, Future[Verdict]]] = {}
_asking = threading.Lock()


def query(principal: Principal, geo_id: str, service_id: str) -> dict[str, Any]:
    """Query_ServiceContinuity (TS 29.486 clause 5.6.2.2). It never asks on, so peers cannot loop."""
    require_service(principal, service_id, "query service-id")
    require_geo_id(geo_id, "path geoId")
    if "\0" in geo_id or not is_offered(geo_id, service_id):
        raise Problem(
            404, f"This server does not offer service {service_id} in this area.", "RESOURCE_NOT_FOUND"
        )
    return {"serviceIds": [service_id]}


def discover(geo_id: str, service_id: str) -> Future[Verdict]:
    """Who serves this there (TS 23.286 clause 9.10.3)? It waits for the database, and not for the peers."""
    if is_offered(geo_id, service_id):
        ours: Future[Verdict] = Future()
        ours.set_result(settings.VAE_API_ROOT)
        return ours
    peers = list(Remote.in_use("vae-peer"))
    key = (geo_id, service_id, *((peer.pk, peer.updated_at) for peer in peers))
    with _asking:  # Vehicles that ask together share one question.
        if key not in _asked or _is_stale(*_asked[key]):
            if len(_asked) >= CACHE_SIZE:
                _asked.clear()
            _asked[key] = (time.monotonic(), remotes.submit(partial(_ask_all, peers, geo_id, service_id)))
        return _asked[key][1]


def _is_stale(asked_at: float, question: Future[Verdict]) -> bool:
    if not question.done():
        return False
    verdict = question.result()
    silence = isinstance(verdict, Problem) and verdict.status == 504
    return time.monotonic() - asked_at > (AFTER_SILENCE if silence else settings.VAE_PEER_CACHE)


async def _ask_all(
    peers: Sequence[Remote], geo_id: str, service_id: str, sessions: remotes.RemoteSessions
) -> Verdict:
    """The first peer that says yes wins."""
    path = f"{GEO_AREAS}/{quote(geo_id, safe='')}?{urlencode({'service-id': service_id})}"
    unheard = {peer.pk for peer in peers}
    found = asyncio.get_running_loop().create_future()

    async def ask(peer: Remote) -> None:
        try:
            answer = await sessions[peer].request("GET", path, seconds=settings.VAE_PEER_TIMEOUT)
        except Failure:
            return
        offered = answer.document.get("serviceIds")
        if answer.ok and isinstance(offered, list) and service_id in offered and not found.done():
            found.set_result(peer.api_root)
        elif answer.ok or answer.status in (403, 404):
            unheard.discard(peer.pk)

    # Late answers are left to arrive, since they keep the peers' health and tokens current.
    everyone = asyncio.gather(*map(ask, peers))
    await asyncio.wait(
        [found, everyone], timeout=settings.VAE_PEER_TIMEOUT, return_when=asyncio.FIRST_COMPLETED
    )
    if found.done():
        return found.result()
    if unheard:
        detail = f"This server does not offer it there, and {len(unheard)} of its peers gave no answer."
        return Problem(504, detail, "TARGET_NF_NOT_REACHABLE")
    return Problem(404, f"No known server offers service {service_id} in this area.", "RESOURCE_NOT_FOUND")
