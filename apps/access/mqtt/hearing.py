"""Relayed awareness messages for a vehicle at the broker, which does not show how fast that reads."""

from collections.abc import Sequence

from apps.access.link.awareness.hearing import Hearing
from apps.access.link.awareness.messages import Message
from apps.core.runtime.network import mqtt

RATE = 16 * 1024  # Bytes a second: about 100 CAMs.
BURST = RATE // 2
MAX_BACKLOG = 200  # Packets that the broker has not taken. A warning waits behind them.


class BrokerHearing(Hearing):
    __slots__ = ("_broker", "_free_at", "_topic")

    def __init__(self, broker: mqtt.Broker, topic: str) -> None:
        super().__init__()
        self._broker, self._topic = broker, topic
        self._free_at = 0.0  # When all that was sent would have been read at RATE.

    def room(self, now: float) -> int:
        if self._broker.problem or self._broker.backlog >= MAX_BACKLOG:
            return 0
        free = BURST - int(max(self._free_at - now, 0) * RATE)
        return free if free > BURST // 2 else 0

    def send(self, messages: Sequence[Message], now: float) -> None:
        for message in messages:
            self._broker.publish(self._topic, message.frame, until=message.until)
        self._free_at = max(self._free_at, now) + sum(len(each.frame) for each in messages) / RATE
