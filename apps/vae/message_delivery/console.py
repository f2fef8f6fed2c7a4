"""Its lines on the dashboard, and its story in the trace."""

from apps.console.services import Traffic
from apps.console.trace.stories import Event, Story, general_story
from apps.core.devices.models import Delivery
from apps.core.outbox.models import Notification
from apps.vae.message_delivery.models import DownlinkMessageDelivery

UPLINKS = Traffic("uplink", Notification, {"kind": "uplink"})
DOWNLINKS = Traffic(
    "downlink", Delivery, {"kind": DownlinkMessageDelivery._meta.label_lower}, DownlinkMessageDelivery
)


def of_undelivered(delivery: Delivery, ue_id: str) -> Story:
    frame = delivery.content
    text = f"Its uplink {frame['msgId']} was lost: {frame['problem']['detail']}"
    return general_story(delivery, ue_id, Event(delivery.created_at, text, "bad"))
