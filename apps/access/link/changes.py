"""Applies to the connected devices what other processes have changed."""

import logging
from functools import partial
from typing import TYPE_CHECKING

from apps.access.link import store
from apps.access.link.session import Close, Session
from apps.access.link.store import News
from apps.core.clients import principals
from apps.core.clients.principals import Principal
from apps.core.devices.services import erasure, registry
from apps.core.devices.services.registry import Profile
from apps.core.runtime.models import Topic
from apps.core.sbi.problems import Problem

if TYPE_CHECKING:
    from apps.access.link.hub import Hub

logger = logging.getLogger(__name__)


class Follower:
    def __init__(self, hub: "Hub") -> None:
        self.hub = hub
        self.refreshing: dict[Session, int] = {}  # Those whose groups or rights are being read again.

    def apply(self, news: News) -> None:
        hub, sessions = self.hub, self.hub.directory.by_ue
        edited = news.changes.get(principals.RIGHTS, ())
        for observer in hub.observers:
            observer(news.changes)
        for session in list(sessions.values()) if news.changes.keys() & {Topic.TOKEN, Topic.CLIENT} else ():
            if session.principal.is_revoked_by(news.changes):
                is_edited = str(session.principal.client_id) in edited
                reason = "The client's rights have changed." if is_edited else "The token was revoked."
                hub.close(session, Close.UNAUTHENTICATED, reason)
        for key in edited:
            self._read_rights(int(key))
        for session in [sessions[ue_id] for ue_id in erasure.among(sessions, news.changes)]:
            session.outgoing.withdraw(lambda _: True)  # Or they would be recorded as unanswered.
            hub.close(session, Close.FORBIDDEN, "The operator has erased this device.")
        if ended := news.ended():
            hub.backlogs.live.end(news.changes)
            hub.end_deliveries(ended)
        if Topic.ENABLED in news.changes:
            hub.reload()
        if news.areas:
            hub.areas = news.areas
            hub.crossings.follow(news.areas)
            near = news.areas.touches(news.changes[Topic.AREAS])
            for session in [each for each in sessions.values() if each.watched or near(each.lat, each.lon)]:
                hub.locate(session)
        for last_kept in news.changes.get(store.FAILOVER, ()):
            self.recover(int(last_kept))
        for ue_id in sessions.keys() & news.changes.get(Topic.DEVICE, ()):
            self._refresh(sessions[ue_id])

    def entitle(self, session: Session, rights: Principal | None) -> None:
        """Gives a session its client's new rights, or closes it if they do not cover its registration."""
        if rights is None or rights.client_id != session.principal.client_id:
            self.hub.close(session, Close.UNAUTHENTICATED, "The client's rights have changed.")
        elif reason := registry.lost_right(rights, session.ue_id, session.service_ids):
            self.hub.close(session, Close.UNAUTHENTICATED, f"{reason}.")
        else:
            session.principal = session.principal.with_rights_of(rights)

    def _read_rights(self, client_id: int) -> None:
        """Entitles the client's sessions anew. Their new deliveries wait for that."""

        def done(rights: Principal | Problem | None) -> None:
            for session in own:
                self._resume(session)
            if isinstance(rights, Problem):
                self._read_rights(client_id)
                return
            for session in own:  # One over MQTT may have shown another client's token since.
                if not session.closed and session.principal.client_id == client_id:
                    self.entitle(session, rights)

        own = [each for each in self.hub.directory.by_ue.values() if each.principal.client_id == client_id]
        for session in own:
            self._hold_back(session)
        if own:
            self.hub.batches.add(principals.of_clients, client_id, done)

    def _hold_back(self, session: Session) -> None:
        self.refreshing[session] = self.refreshing.get(session, 0) + 1
        self.hub.catch_up(session)

    def _resume(self, session: Session) -> None:
        if count := self.refreshing.pop(session) - 1:
            self.refreshing[session] = count

    def recover(self, last_kept: int) -> None:
        """The database may have lost registrations, answers and memberships."""
        logger.info("The database was restarted or replaced. The link reads its devices again.")
        self.hub.reload()
        for session in self.hub.directory.by_ue.values():
            session.outgoing.withdraw(lambda held: held.id > last_kept)
            self.hub.store_until_done(store.restore, session.presence(), partial(self._restored, session))

    def _restored(self, session: Session) -> None:
        if session.closed:
            self.hub.depart(session, session.ue_id)
        else:
            self._refresh(session)

    def _refresh(self, session: Session) -> None:
        """Its groups have changed, or it has connected to another link process."""

        def done(profile: Profile | Problem | None) -> None:
            self._resume(session)
            if session.closed:
                return
            if isinstance(profile, Problem):
                self._refresh(session)
            elif profile is None or profile.connection != session.connection:
                self.hub.close(session, Close.REPLACED, _why_replaced(profile))
            else:
                self.hub.attach(session, profile)

        self._hold_back(session)
        self.hub.batches.add(registry.profiles, session.ue_id, done)


def _why_replaced(profile: Profile | None) -> str:
    """Says why the device must go. Only an operator leaves a registered one without a connection."""
    if profile is None or profile.connection:
        return "A newer connection has this ueId."
    if profile.is_bound:
        return "The operator has bound this ueId to a gateway."
    return "The operator has given this ueId to another client."
