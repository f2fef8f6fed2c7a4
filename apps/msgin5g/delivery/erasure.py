"""Erases a device's MSGin5G messages."""

from django.conf import settings
from django.db.models import Q, QuerySet

from apps.core.devices.models import Delivery
from apps.core.devices.services import erasure
from apps.core.runtime.background.housekeeping import ago
from apps.msgin5g.delivery.models import Message, SegmentSet
from apps.msgin5g.delivery.serializers import FAILURE
from apps.msgin5g.registration.party import UE, Party


def _from(ue_id: str) -> Q:
    return Q(origin=ue_id, origin_type=UE)


def _to(ue_id: str) -> Q:
    return Q(destination=ue_id, destination_type=UE)


def owed_reports(ue_id: str) -> list[tuple[Message | SegmentSet, dict[str, str]]]:
    """The messages to the device whose senders still wait for a report, each with its outcome."""
    failure = {"delivSt": FAILURE, "failureCause": erasure.CAUSE}
    # A gateway that has taken a message may report on it for this long.
    recent = Message.objects.filter(_to(ue_id), ends_at__gt=ago(settings.VAE_GATEWAY_LIFETIME))
    reports: dict[tuple[Party, str], Message] = {
        (each.recipient, each.msg_id): each
        for each in Message.objects.filter(_from(ue_id)).exclude(report="").order_by("pk")
    }
    held = Delivery.objects.filter(pk__in=[each.delivery_id for each in reports.values()], held=True)
    waiting = set(held.values_list("pk", flat=True))
    owed: list[tuple[Message | SegmentSet, dict[str, str]]] = []
    for message in recent.filter(wants_report=True).exclude(delivery=None).exclude(_from(ue_id)):
        report = reports.get((message.sender, message.msg_id))
        if report is None or report.delivery_id in waiting:
            owed.append((message, {"delivSt": report.report} if report else failure))
    incomplete = SegmentSet.objects.filter(_to(ue_id), is_open=True, gateway="").exclude(_from(ue_id))
    return owed + [(each, failure) for each in incomplete]


def remove_messages(ue_id: str) -> int:
    messages: QuerySet[Message] = Message.objects.filter(_from(ue_id) | _to(ue_id))
    messages.update(wants_report=False)  # Such a report would name the device.
    count = erasure.remove_deliveries(Delivery.objects.filter(pk__in=messages.values("delivery")))
    return count + erasure.remove(messages, SegmentSet.objects.filter(_from(ue_id) | _to(ue_id)))
