"""`subscribe` and `unsubscribe` with a `msgTopic`."""

from apps.access.link.handlers import Sender
from apps.msgin5g.topics import services


def set_topic(sender: Sender, topic: str, wanted: bool) -> None:
    services.set_for_device(sender.principal.client_id, sender.ue_id, topic, wanted)
