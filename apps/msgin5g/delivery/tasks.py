from apps.core.runtime.background.sweeps import stopping, sweep
from apps.core.runtime.database import prepared
from apps.msgin5g.delivery import routing
from apps.msgin5g.delivery.models import Message

_waiting = prepared.rows(lambda: Message.objects.filter(to_relay=True).values_list("pk")[:1])


# The second slot catches a message that comes just as the first is ending.
@sweep(routing.RELAY, slots=2, when=lambda: bool(_waiting()))
def relay() -> None:
    while not stopping.is_set() and _waiting():
        routing.relay()
