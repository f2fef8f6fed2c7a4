"""Frames that take a transaction, stored together when many devices send them at once."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from apps.access.link.handlers import Frame, answer_with
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database.dbthread import OUTAGE

logger = logging.getLogger(__name__)


@dataclass(eq=False, slots=True)
class _Call:
    arguments: tuple
    is_taken: bool = False
    is_done: bool = False
    result: Any = None


class Batched:
    """A service that takes a list of argument tuples, and returns a result or a `Problem` for each.

    Each frame is still a call of `answer_with`, so it keeps its place among its device's frames, and no round
    of the hub waits for its locks. The call whose turn comes does the work of those behind it too.
    The service must bear being given the same arguments again.
    """

    def __init__(self, service: Callable[[list[Any]], Sequence[Any]]) -> None:
        self.service = service
        self._ready: deque[_Call] = deque()  # The event loop appends, and the database thread takes.

    def answer(self, hub: Hub, session: Session, frame: Frame, *arguments: Any) -> None:
        """Answers the frame with the result for these arguments."""
        call = _Call(arguments)
        # Otherwise it must wait for its own turn, which comes once the device's earlier frames are stored.
        if not (session.call or session.unstored or session.outgoing.answered):
            self._ready.append(call)
        answer_with(hub, session, frame, self._result, call)

    def _result(self, call: _Call) -> Any:
        if not call.is_taken and len(batch := self._take(call)) > 1:
            try:
                results = self.service([each.arguments for each in batch])
            except OUTAGE:
                raise
            except Exception:
                logger.exception("A batch of %d frames failed. Each is now stored alone.", len(batch))
            else:
                for each, result in zip(batch, results, strict=True):
                    each.is_done, each.result = True, result
        return call.result if call.is_done else self.service([call.arguments])[0]

    def _take(self, first: _Call) -> list[_Call]:
        batch, first.is_taken = [first], True
        while self._ready and len(batch) < BATCH:
            if not (call := self._ready.popleft()).is_taken:
                call.is_taken = True
                batch.append(call)
        return batch
