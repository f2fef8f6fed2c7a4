"""Pings the watched vehicles of this link process, and stores the level that each one's round trip allows."""

import asyncio
from collections.abc import Mapping, Sequence

from django.conf import settings
from django.db import transaction

from apps.access.link.handlers import LinkService
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.link.store import Changes
from apps.core.devices.models import Device
from apps.core.runtime.database import bulk
from apps.core.runtime.database.dbthread import wait
from apps.core.runtime.processes import heartbeats
from apps.vae.qos_control.models import TOP, WATCHED, WatchedLink

INTERVAL = 1.0
MAX_PINGS = 2000  # In one interval. More vehicles take turns.


def level_for(round_trip: float) -> int:
    allowed = (int(level) for level, longest in settings.VAE_QOS_LOA.items() if round_trip * 1000 <= longest)
    return max(allowed, default=0)


def _exchange(news: Sequence[Mapping[str, int]]) -> list[list[tuple[str, int]] | None]:
    """Stores changed levels. Gives our watched vehicles with theirs, or None if no link process has any."""
    if rows := [
        {"ue_id": ue_id, "measured": level} for each in news for ue_id, level in sorted(each.items())
    ]:
        with transaction.atomic():
            bulk.update(WatchedLink, rows, where=["ue_id"])
    watched = WatchedLink.objects.filter(subscription__ended_at=None)
    ours = watched.filter(ue_id__in=Device.objects.filter(link=heartbeats.process_name()).values("ue_id"))
    found = list(ours.values_list("ue_id", "measured").distinct())
    return [found if found or watched.exists() else None] * len(news)


class Measurements(LinkService):
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.needed = True  # False spares an idle server the query.
        self.watched: list[tuple[str, int]] = []
        self.turns: list[Session] = []
        hub.observers.append(self._follow)

    def _follow(self, changes: Changes) -> None:
        self.needed |= WATCHED in changes

    async def run(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            if self.needed:
                self.needed = False
                # Not awaited: the hub may stop before it answers.
                self.hub.batches.add(_exchange, self._changed_levels(), self._ping)
            await wait(stop, INTERVAL)

    def _sessions(self) -> list[tuple[Session, int]]:
        sessions = self.hub.directory.by_ue
        return [(sessions[ue_id], level) for ue_id, level in self.watched if ue_id in sessions]

    def _changed_levels(self) -> dict[str, int]:
        levels = ((session.ue_id, _level_of(session), stored) for session, stored in self._sessions())
        return {ue_id: level for ue_id, level, stored in levels if level is not None and level != stored}

    def _ping(self, watched: object) -> None:
        self.needed |= watched is not None  # Also after a Problem.
        self.watched = watched if isinstance(watched, list) else []
        self.turns = self.turns or list({session for session, _ in self._sessions()})
        now, self.turns = self.turns[:MAX_PINGS], self.turns[MAX_PINGS:]
        for session in now:
            if session.pings and _answers_pings(session) and not session.closed:
                session.pings.ping()


def _answers_pings(session: Session) -> bool:
    """Where a ping is a frame, a vehicle that knows nothing of this API is spared it."""
    return session.pings is not None and (not session.pings.are_frames or "adaptation" in session.accepts)


def _level_of(session: Session) -> int | None:
    """None until it has been pinged. One that cannot be is judged by its connection alone."""
    if not (session.pings and _answers_pings(session)):
        return TOP
    return level_for(session.pings.round_trip) if session.pings.count else None
