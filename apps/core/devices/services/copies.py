"""A lone delivery for one device travels with its wake-up, which spares the link a read.

The copy says what had to come before it. A link that has not read all of that leaves the copy unused.
"""

from datetime import UTC, datetime
from typing import Any, NamedTuple

from django.db import connection

from apps.core.devices.addresses import UE, kind_of
from apps.core.devices.models import Delivery
from apps.core.devices.services import inbox
from apps.core.devices.services.inbox import Held
from apps.core.runtime.database import statements
from apps.core.runtime.database.dbthread import Pace

MAX_FRAME = 2400  # Characters. Sealed, a larger one would not fit a wake-up.
MAX_AHEAD = 8
SPACING = 0.004  # Closer together, one read serves several for less.

_pace = Pace(SPACING)
_OTHERS = "SELECT id FROM devices_delivery other WHERE other.held AND other.id <> devices_delivery.id"
_IS_ENABLED = "SELECT enabled FROM clients_client WHERE id = devices_delivery.client_id"
# The condition is spelt as in its index.
_TO_MANY = f"{_OTHERS} AND NOT (other.address LIKE '{UE}:%%' ESCAPE '\\') ORDER BY id DESC LIMIT 1"
# BETWEEN, not =, or PostgreSQL may walk another index past every other device's backlog.
_OWN = f"""{_OTHERS} AND other.address BETWEEN devices_delivery.address AND devices_delivery.address
ORDER BY other.address, other.priority, other.id LIMIT {MAX_AHEAD + 1}"""


class Copy(NamedTuple):
    held: Held
    last_change: int | None  # None if the change feed was empty.
    ahead: list[int]  # Held for the same device, and the newest of those for many.


def is_worth_it(delivery: Delivery) -> bool:
    """Inside a transaction, more could happen between the insert and its commit."""
    is_plain = kind_of(delivery.address) == UE and not (delivery.transient or delivery.deadline)
    return is_plain and len(delivery.frame) <= MAX_FRAME and not (connection.in_atomic_block or _pace.turn())


def columns() -> str:
    """For the RETURNING of its insert."""
    own = statements.joined_ids(_OWN, connection.vendor)
    return f"({_IS_ENABLED}), (SELECT max(id) FROM runtime_change), ({_TO_MANY}), ({own})"


def write(delivery: Delivery, enabled: bool, last_change: int | None, to_many: int | None, own: str) -> Any:
    """Takes what `columns` has returned, and gives the copy as JSON values, or None."""
    ahead = statements.split_ids(own)
    if not enabled or len(ahead) > MAX_AHEAD:
        return None
    row = [getattr(delivery, name) for name in inbox.COLUMNS]
    times = {place: each.timestamp() for place, each in enumerate(row) if isinstance(each, datetime)}
    return [times.get(place, each) for place, each in enumerate(row)], last_change, [*ahead, to_many or 0]


def read(written: Any) -> Copy:
    row, last_change, ahead = written
    values = [datetime.fromtimestamp(each, UTC) if type(each) is float else each for each in row]
    return Copy(Held.from_row(values), last_change, ahead)
