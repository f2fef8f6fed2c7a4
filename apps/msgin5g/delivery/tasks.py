from apps.core.runtime.tasks import stopping, sweep
from apps.msgin5g.delivery import routing
from apps.msgin5g.delivery.models import Message


@sweep(routing.RELAY, slots=2)  # The second catches a message that comes just as the first is ending.
def relay() -> None:
    while not stopping.is_set() and Message.objects.filter(to_relay=True).exists():
        routing.relay()
