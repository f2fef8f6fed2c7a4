"""What a transport provides, so that its devices get awareness messages."""

from collections.abc import Sequence

from apps.access.link.awareness.messages import Message


class Hearing:
    """One device's way of getting them. Neither call may block or raise."""

    __slots__ = ("cursor",)

    def __init__(self) -> None:
        self.cursor = 0  # The relay's number of the last message that was sent or dropped for this device.

    def room(self, now: float) -> int:
        """Returns the bytes that it can take. With none, its messages wait, and may grow too old."""
        raise NotImplementedError

    def send(self, messages: Sequence[Message], now: float) -> None:
        raise NotImplementedError
