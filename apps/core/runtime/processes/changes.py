"""The change feed, which every link process follows."""

from apps.core.runtime.database import bulk
from apps.core.runtime.models import Change, Topic
from apps.core.runtime.processes import wakeups


def announce(topic: Topic | str, *keys: object) -> None:
    """Call it in the transaction that makes the change."""
    if keys:
        bulk.insert(Change, [{"topic": str(topic), "key": str(key)} for key in keys])
        wakeups.wake(wakeups.LINK)
