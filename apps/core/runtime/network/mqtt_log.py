"""Who is subscribed, from the log that Mosquitto can publish. MQTT itself has no way to ask."""

import re
from collections.abc import Callable

FILTER = "$SYS/broker/log/#"
NOTICES, SUBSCRIBES, UNSUBSCRIBES = (
    f"$SYS/broker/log/{end}" for end in ("N", "M/subscribe", "M/unsubscribe")
)

CONNECTED = re.compile(r"New client connected from \S+ as (\S+) \(p\d(?:.*?, u'(.*)'\))?")
SUBSCRIBED = re.compile(r"(?:\S+: )?(.+?) [012] (.+)")  # The time is optional.


class BrokerLog:
    """What we have read on one connection. It knows nothing of clients that came before us."""

    def __init__(self, subscribed: Callable[[str], None]) -> None:
        self.subscribed = subscribed
        self.is_read = False  # Our own subscription is its first line.
        self._filters: dict[str, set[str]] = {}  # By client id.
        self._logins: dict[str, str] = {}  # By client id. Empty if it has none.
        self._clients: dict[str, set[str]] = {}  # By filter.

    def listeners(self, topic: str) -> frozenset[str]:
        """The connections of the device in `a/b/{login}/c` that have subscribed to this topic of its own."""
        login = topic.split("/")[2]
        return frozenset(client for client in self._subscribers(topic) if self._logins[client] in ("", login))

    def is_watched(self, topic: str) -> bool:
        """Whether another login has subscribed to this one device's topic."""
        return self._subscribers(topic) != self.listeners(topic)

    def _subscribers(self, topic: str) -> set[str]:
        parent = topic.rpartition("/")[0]
        filters = (topic, f"{parent}/+", f"{parent}/#")
        return {client for wanted in filters for client in self._clients.get(wanted, ())}

    def read(self, topic: str, line: str) -> None:
        if topic == SUBSCRIBES and (match := SUBSCRIBED.fullmatch(line)):
            self.is_read = True
            client, wanted = match.groups()
            if client in self._filters:  # We saw it connect, so we shall see it leave.
                self._filters[client].add(wanted)
                self._clients.setdefault(wanted, set()).add(client)
            self.subscribed(wanted)
        elif topic in (NOTICES, UNSUBSCRIBES):
            # Each way of leaving has its own words, which change between versions. All name the client.
            for word in line.split():
                self._forget(word)
                self._forget(word[:-1] if word[-1] in ",." else "")
            if topic == NOTICES and (match := CONNECTED.search(line)):
                self._filters[match[1]], self._logins[match[1]] = set(), match[2] or ""

    def _forget(self, client: str) -> None:
        self._logins.pop(client, None)
        for wanted in self._filters.pop(client, ()):
            self._clients[wanted].remove(client)
            if not self._clients[wanted]:
                del self._clients[wanted]
