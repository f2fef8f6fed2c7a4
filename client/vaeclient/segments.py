"""Joins the segments of an MSGin5G message (TS 23.554 clause 8.5)."""

from vaeclient.documents import Document

MAX_TEXT = 16 * 1024 * 1024  # Characters in all sets. The server's own limits are far lower by default.
MAX_SETS = 256


class Segments:
    """The server sends one message at a time and in order, and all of it again on a new connection."""

    def __init__(self) -> None:
        self._sets: dict[str, dict[int, Document]] = {}
        self._size = 0

    def add(self, frame: Document) -> None:
        name, number = frame["segParams"]["segId"], frame["segParams"]["segNumb"]
        parts = self._sets[name] = self._sets.pop(name, {})  # Now the last to be dropped.
        if number not in parts:
            self._size += len(frame["payload"])
            parts[number] = frame if number == 1 else {"payload": frame["payload"]}
        # The oldest are what is left of expired messages, and of late repeats.
        while self._size > MAX_TEXT or len(self._sets) > MAX_SETS:
            self._drop(next(iter(self._sets)))

    def join(self, last: Document) -> Document | None:
        """The whole message, under its last segment's id. None if a part is missing."""
        self.add(last)
        parts = self._sets.get(last["segParams"]["segId"], {})
        numbers = range(1, last["segParams"]["segNumb"] + 1)
        if any(number not in parts for number in numbers):
            return None
        whole = {name: value for name, value in parts[1].items() if name not in ("segInd", "segParams")}
        return whole | {"id": last["id"], "payload": "".join(parts[number]["payload"] for number in numbers)}

    def forget(self, last: Document) -> None:
        """Only once it is answered. Until then the server may repeat the last segment alone."""
        self._drop(last["segParams"]["segId"])

    def _drop(self, name: str) -> None:
        self._size -= sum(len(part["payload"]) for part in self._sets.pop(name, {}).values())
