"""Shortcuts for an idle server, which were always allowed to decline, and now do."""

from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries
from apps.core.devices.services.inbox import Held
from apps.core.runtime.database import bulk
from apps.core.runtime.database.tail import Tail

# Copies of deliveries in wake-ups


class Copy(NamedTuple):
    held: Held
    last_change: int | None
    ahead: list[int]


def is_worth_it(delivery: Delivery) -> bool:
    return False


def columns() -> str:
    return "NULL, NULL, NULL, NULL"


def write(delivery: Delivery, enabled: bool, last_change: int | None, to_many: int | None, own: str) -> Any:
    return None


def read(written: Any) -> Copy:
    row, last_change, ahead = written
    values = [datetime.fromtimestamp(each, UTC) if type(each) is float else each for each in row]
    return Copy(Held.from_row(values), last_change, ahead)


class Early:
    def __init__(self, directory: Any, send: Callable[[Any, Held], bool]) -> None:
        self.sent: dict[int, Any] = {}

    def take(self, written: Any) -> bool:
        return False

    def has_sent(self, delivery_id: int) -> bool:
        return False

    def forget(self, ids: Iterable[int]) -> None:
        pass

    def follow(self, deliveries: Tail, changes: Tail) -> None:
        pass


def joined_ids(select: str, vendor: str) -> str:
    """A query's ids as one value, for `split_ids`."""
    joined = "string_agg(CAST(id AS text), ' ')" if vendor == "postgresql" else "group_concat(id, ' ')"
    return f"SELECT {joined} FROM ({select}) ids"


def split_ids(joined: str | None) -> list[int]:
    return [int(pk) for pk in joined.split()] if joined else []


def hold_plain(drafts: Sequence[Delivery], provided: bulk.Sql) -> bool:
    return deliveries.hold_all(drafts, provided)


# Remembered routes


class Known:
    def __init__(self, subscriptions: Sequence[Any] = (), as_text: str = "", read_at: float = float("-inf")):
        self.subscriptions, self.as_text, self.read_at = subscriptions, as_text, read_at


def deliver_as_before(uplink: Any) -> bool:
    return False


# The view's cached subscription


def hold_if(delivery: Delivery, provided: bulk.Sql) -> bool:
    return deliveries._hold_one(delivery, provided)
