"""The devices connected to this process, filed by id, group and area."""

from collections.abc import Iterator

from apps.access.link.session import Session
from apps.core.devices.models import address
from apps.core.devices.services.inbox import Held
from apps.core.geo import quadkeys


class Directory:
    def __init__(self) -> None:
        self.by_ue: dict[str, Session] = {}
        self._filed: dict[str, set[Session]] = {}

    def file(self, session: Session) -> None:
        """Call it whenever a session's groups or whereabouts have changed."""
        self.by_ue[session.ue_id] = session
        groups = (address(group_id=group_id) for group_id in session.groups)
        self._refile(session, {*groups, *(address(geo_id=key) for key in session.whereabouts.index_keys())})

    def remove(self, session: Session) -> None:
        if self.by_ue.get(session.ue_id) is session:
            del self.by_ue[session.ue_id]
        self._refile(session, set())

    def _refile(self, session: Session, keys: set[str]) -> None:
        for key in session.keys - keys:
            self._filed[key].remove(session)
            if not self._filed[key]:
                del self._filed[key]
        for key in keys - session.keys:
            self._filed.setdefault(key, set()).add(session)
        session.keys = keys

    def recipients(self, held: Held) -> Iterator[Session]:
        """The rule of `inbox.backlogs`, for the devices that are connected."""
        kind, _, name = held.address.partition(":")
        if kind == "ue":
            candidates = [self.by_ue[name]] if name in self.by_ue else []
        elif kind == "group":
            members = self._filed.get(held.address, ())
            candidates = [session for session in members if session.groups[name] in (None, held.client_id)]
        else:
            candidates = list(self._filed.get(address(geo_id=quadkeys.index_key(name)), ()))
        for session in candidates:
            registered = not held.service_id or held.service_id in session.service_ids
            if registered and (not held.geo_id or session.whereabouts.is_in(held.geo_id)):
                yield session
