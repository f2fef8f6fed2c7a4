"""Tells a silent connection from a slow statement, by asking the server over a second connection.

No time limit could do that: a purge may take a minute, and a firewall that has forgotten a connection, or a
proxy that has stopped forwarding, gives no sign.
"""

import math
import select
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any

import psycopg
from psycopg import errors

QUIET = 2.0  # Silence before we ask, and between two questions.
LAST_BYTES = 0.5  # For an answer that was on its way when we asked.
LONGEST_WAIT = 7.0  # For a lock, or for a synchronous standby.
FORGOTTEN = 5  # Seconds after which an idle transaction of ours is ended, if it holds up another.
# They end a connection. psycopg files them under InternalError, which would count as our own bug.
UNFIT = (errors.ReadOnlySqlTransaction, errors.IdleInTransactionSessionTimeout)

IDLE = 0.05  # After so long without use, a connection is checked before its next statement.

# Only the login sees and ends its own sessions, and not a role that it has been set to take on.
AS_LOGIN = "SET LOCAL ROLE NONE"
# A pooler may add to a session's name, as PgBouncer does with the client's address.
_DOING = """
SELECT wait_event_type = 'Lock' OR wait_event = 'SyncRep', (
    SELECT count(pg_terminate_backend(blocker.pid)) FROM pg_stat_activity blocker
    WHERE blocker.pid = ANY(pg_blocking_pids(own.pid)) AND blocker.wait_event_type = 'Client'
      AND blocker.usename = session_user AND blocker.application_name ~ 'vae-[0-9a-f]{12}'
      AND blocker.state_change < now() - %s * interval '1 second'
)
FROM pg_stat_activity own WHERE strpos(application_name, %s) > 0 AND wait_event_type IS DISTINCT FROM 'Client'
"""


@dataclass
class Troubles:
    """What the connections of this process know of each other."""

    lost_at: float = -math.inf
    abandoned: set[str] = field(default_factory=set)
    _trying: threading.Thread | None = None

    @property
    def is_unreachable(self) -> bool:
        return bool(self._trying and self._trying.is_alive())

    def note_timeout(self, connect: Callable[[], "Watched"]) -> None:
        """Until the server answers again, one thread waits for it, and no request or frame does."""
        if not self.is_unreachable:
            self._trying = threading.Thread(target=_try_until_answered, args=[connect], daemon=True)
            self._trying.start()


def _try_until_answered(connect: Callable[[], "Watched"]) -> None:
    while True:
        try:
            connect().close()
        except errors.ConnectionTimeout:
            continue
        except psycopg.Error:  # A refusal holds nobody up.
            pass
        return


troubles = Troubles()


class Watched(psycopg.Connection[Any]):
    name = ""
    pooled = False
    second: Callable[..., "Watched"] | None = None  # Without one, silence is not waited out.

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.opened_at = self.used_at = time.monotonic()

    @property
    def was_ended(self) -> bool:
        """Whether the server or a proxy has closed it while it was idle, which alone makes it readable."""
        is_idle = self.pgconn.transaction_status == psycopg.pq.TransactionStatus.IDLE
        return is_idle and time.monotonic() > self.used_at + IDLE and self._stirs(0, seconds=0)

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        """psycopg runs each exchange with the server through this."""
        try:
            return super().wait(self._watching(gen), *arguments, **options)
        except UNFIT as error:
            self._give_up()
            raise psycopg.OperationalError(str(error)) from None
        except (TimeoutError, errors.OperationalError) as error:
            if isinstance(error, TimeoutError) or self.broken:
                self._give_up()
                raise psycopg.OperationalError(str(error)) from None
            raise
        finally:
            self.used_at = time.monotonic()

    def _give_up(self) -> None:
        if self.second and self.opened_at > troubles.lost_at:
            troubles.lost_at = time.monotonic()
        if self.second:
            troubles.abandoned.add(self.name)
        self.close()

    def _watching(self, exchange: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """psycopg sends in what the socket is ready for, and nothing ten times a second."""
        heard_at = asked_at = time.monotonic()
        try:
            wanted = next(exchange)
            while True:
                if ready := (yield wanted):
                    heard_at = asked_at = time.monotonic()
                elif time.monotonic() > asked_at + QUIET:
                    if (trouble := self._trouble(time.monotonic() - heard_at)) and not self._stirs(wanted):
                        raise TimeoutError(trouble)
                    asked_at = time.monotonic()
                wanted = exchange.send(ready)
        except StopIteration as end:
            return end.value

    def _trouble(self, waited: float) -> str:
        """Empty while the server works on our statement."""
        if not self.second:
            return "the server does not answer"
        try:
            with self.second(connect_timeout=2) as second:  # libpq's shortest.
                second.execute(f"BEGIN; {AS_LOGIN}")
                doing = second.execute(_DOING, [FORGOTTEN, self.name]).fetchall()
        except errors.ConnectionTimeout:
            troubles.note_timeout(self.second)
            return "the server does not answer"
        except psycopg.Error:  # It may only have no connection to spare.
            return "the server does not answer, and takes no new connection" if waited > LONGEST_WAIT else ""
        if not doing:
            return "the connection has gone silent"
        is_held_up = any(waits for waits, _ in doing) and waited > LONGEST_WAIT
        return f"it waited {waited:.0f} s for a lock or a synchronous standby" if is_held_up else ""

    def _stirs(self, wanted: int, seconds: float = LAST_BYTES) -> bool:
        socket = select.poll()
        socket.register(
            self.fileno(), select.POLLIN | (select.POLLOUT if wanted & psycopg.waiting.WAIT_W else 0)
        )
        return bool(socket.poll(seconds * 1000))
