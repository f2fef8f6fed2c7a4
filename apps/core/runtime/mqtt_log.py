"""Who is subscribed, from the log that Mosquitto can publish. MQTT itself has no way to ask."""

import re
from collections.abc import Callable

FILTER = "$SYS/broker/log/#"
NOTICES, SUBSCRIBES, UNSUBSCRIBES = (
    f"$SYS/broker/log/{end}" for end in ("N", "M/subscribe", "M/unsubscribe")
)

CONNECTED = re.compile(r"New client connected from \S+ as (\S+) \(p\d")
SUBSCRIBED = re.compile(r"(?:\S+: )?(.+?) [012] (.+)")  # The time is optional.


class BrokerLog:
    """What we have read on one connection. It knows nothing of clients that came before us."""

    def __init__(self, subscribed: Callable[[str], None]) -> None:
        self.subscribed = subscribed
        self.is_read = False  # Our own subscription is its first line.
        self._filters: dict[str, set[str]] = {}  # By client id.
        self._clients: dict[str, set[str]] = {}  # By filter.

    def listeners(self, topic: str) -> frozenset[str]:
        """The clients that are connected, and have subscribed to exactly this topic."""
        return frozenset(self._clients.get(topic, ()))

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
                self._filters[match[1]] = set()

    def _forget(self, client: str) -> None:
        for wanted in self._filters.pop(client, ()):
            self._clients[wanted].remove(client)
            if not self._clients[wanted]:
                del self._clients[wanted]
