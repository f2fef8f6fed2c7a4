"""A broadcast reaches devices as any `message` does."""

from dataclasses import replace

from apps.msgin5g.delivery.frames import MESSAGE
from apps.msgin5g.gateways import broadcast
from apps.msgin5g.gateways.models import BroadcastDelivery

BROADCAST = replace(MESSAGE, model=BroadcastDelivery, report=broadcast.report_silence)
