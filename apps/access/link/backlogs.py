"""Gives each connected device what was waiting for it when it connected, or entered an area.

Live deliveries to areas come from memory. All others are read from the database, for some devices in each
round.
"""

import asyncio
from collections.abc import Container, Iterable
from itertools import islice
from typing import NamedTuple

from apps.access.link import outgoing
from apps.access.link.live_areas import LiveAreas
from apps.access.link.session import Session
from apps.access.link.store import News
from apps.core.devices.addresses import GEO, kind_of
from apps.core.devices.services.inbox import Held, Recipient
from apps.core.devices.services.recipients import gets

PER_ROUND = 250
SPARE_IDS = 200  # A device remembers so many ended deliveries, beyond twice the live ones.


class Request(NamedTuple):
    """One device's part in a read."""

    session: Session
    version: int
    recipient: Recipient


class Backlogs:
    def __init__(self, live: LiveAreas, sending: set[Session], woken: asyncio.Event) -> None:
        """Each session that is given something is added to `sending`."""
        self.live, self.sending, self.woken = live, sending, woken
        self.behind: dict[Session, None] = {}  # Those whose backlog is to be read, in turn.

    # From memory

    def look_around(self, session: Session) -> None:
        """Offers what is live in the areas that the device has entered since its last look."""
        before, session.inside = session.inside, self.live.around(session.whereabouts)
        if not (entered := session.inside - before):
            return
        known = session.outgoing.known
        if new := [held for held in self.live.kept_in(entered) if held.id not in known]:
            self.offer_nearby(session, [held for held in new if _gets_there(session, held)])
        if stored := self.live.stored_for(session, entered):
            session.passed |= dict.fromkeys(stored, self.live.last_id)
            self._ask(session)

    def look_afresh(self, session: Session) -> None:
        """Looks around as if for the first time, after a change of the device's services or groups."""
        kept = self.live.kept
        session.outgoing.drop_nearby(lambda held: held.id not in kept or not _gets_there(session, held))
        session.inside = set()
        self.look_around(session)

    def replace(self, live: LiveAreas, sessions: Iterable[Session]) -> None:
        """Starts again from the database, which may also have lost answers that the devices remember."""
        self.live = live
        for session in sessions:
            session.is_newcomer = True
            session.outgoing.learn_answers(set())
            self.catch_up(session)
            self.look_afresh(session)

    def offer_nearby(self, session: Session, deliveries: Iterable[Held]) -> None:
        session.outgoing.offer_nearby(deliveries)
        self.sending.add(session)

    def forget_ended(self, session: Session) -> None:
        """Bounds what a device remembers on a long drive, or beside hazards that come and go."""
        own, kept = session.outgoing, self.live.kept
        if len(own.known) > session.known_limit:
            own.drop_nearby(lambda held: held.id not in kept)
            own.known = {pk for pk in own.known if pk in kept}
            session.known_limit = 2 * len(own.known) + SPARE_IDS

    # From the database

    def catch_up(self, session: Session) -> None:
        """Has the backlog read from its start. New deliveries wait for that, to stay in order."""
        session.outgoing.horizon = outgoing.UNKNOWN
        session.version += 1
        self._ask(session)

    def feed(self, session: Session) -> None:
        """Has the next part of a long backlog read, if the part in memory is running out."""
        if (own := session.outgoing).hungry:
            self._ask(session)
        elif (
            session.passed
            and own.horizon is outgoing.COMPLETE
            and not own.queue
            and session not in self.behind
        ):
            session.passed.clear()  # All that it was owed from those areas has left.

    def offer(self, session: Session, held: Held) -> None:
        """Offers a new delivery. If it must wait, a later read finds it wherever the device is by then."""
        if held.geo_id:
            session.passed[held.geo_id] = self.live.last_id
        session.outgoing.offer(held)
        self.sending.add(session)

    def _ask(self, session: Session) -> None:
        self.behind[session] = None
        self.woken.set()

    def requests(self, besides: Container[Session]) -> list[Request]:
        """Chooses the devices whose turn it is."""
        ready = (session for session in self.behind if session not in besides)
        return [self._request(session) for session in islice(ready, PER_ROUND)]

    def _request(self, session: Session) -> Request:
        here = self.live.stored_for(session, self.live.around(session.whereabouts))
        recipient = _recipient(session, here | session.passed.keys())
        return Request(session, session.version, recipient._replace(last_ids=dict(session.passed)))

    def hand_out(self, requests: list[Request], news: News) -> None:
        """Takes what was read. A device's moving meanwhile does not make that useless."""
        ended = news.ended()
        for (session, version, recipient), backlog in zip(requests, news.backlogs, strict=True):
            if session not in self.behind:
                continue
            del self.behind[session]
            if session.version != version:
                self.catch_up(session)
                continue
            if session.is_newcomer:
                session.is_newcomer = False
                session.outgoing.learn_answers(news.answered[session.ue_id])
            session.outgoing.load(backlog, self.live.kept)
            if ended and backlog:
                session.outgoing.withdraw(ended)
            self.sending.add(session)
            if session.passed != recipient.last_ids:  # It has entered an area meanwhile.
                self._ask(session)


def _recipient(session: Session, geo_ids: set[str]) -> Recipient:
    return Recipient(session.ue_id, session.service_ids, session.groups, geo_ids, session.connected_at)


def _gets_there(session: Session, held: Held) -> bool:
    """Tells whether the device gets a delivery for many, given that it has been in its area."""
    has_address = kind_of(held.address) == GEO or held.address in session.groups
    return has_address and gets(_recipient(session, {held.geo_id}), held)
