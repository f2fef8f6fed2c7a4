"""`subscribe` and `unsubscribe` with a `msgTopic`."""

from apps.access.batched import Batched
from apps.access.link.handlers import Sender
from apps.core.sbi.problems import Problem
from apps.msgin5g.topics import services


def set_topic(sender: Sender, topic: str, wanted: bool) -> None:
    services.set_for_device(sender.principal.client_id, sender.ue_id, topic, wanted)


def _set_topics(frames: list[tuple[Sender, str, bool]]) -> list[Problem | None]:
    return services.set_for_devices(
        [(sender.principal.client_id, sender.ue_id, topic, wanted) for sender, topic, wanted in frames]
    )


SET_TOPICS = Batched(_set_topics)
