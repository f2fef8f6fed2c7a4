"""Wake-ups that a test hands over itself, or loses."""

import orjson
from django.db import transaction

from apps.core.runtime.processes import wakeups


def kept_copies(monkeypatch):
    """Stops all wake-ups. The list gets their copies, as a listener would."""
    copies = []

    def wake(channel, unheard=None, about=(), copy=None):
        def keep():
            if copy and (value := copy()):
                copies.append(orjson.loads(orjson.dumps(value)))

        transaction.on_commit(keep)

    monkeypatch.setattr(wakeups, "wake", wake)
    return copies
