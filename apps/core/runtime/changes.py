"""The change feed, which every link process follows."""

from apps.core.runtime import bulk, wakeups
from apps.core.runtime.models import Change, Topic


def announce(topic: Topic, *keys: object) -> None:
    """Call it in the transaction that makes the change."""
    if keys:
        bulk.insert(Change, [{"topic": topic.value, "key": str(key)} for key in keys])
        wakeups.wake(wakeups.LINK)
