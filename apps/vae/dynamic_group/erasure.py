"""Takes an erased vehicle's name out of the groups that it led or joined."""

import orjson

from apps.core.devices.addresses import address
from apps.core.devices.services import erasure
from apps.core.outbox import services as outbox
from apps.core.outbox.models import Notification
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end
from apps.vae.dynamic_group.models import GroupAnnouncement, GroupConfiguration


def erase_leader(ue_id: str) -> int:
    """A group cannot go on without its leader, so it is revoked."""
    led = list(GroupConfiguration.objects.filter(leader_id=ue_id))
    nameless = {"leaderId": erasure.ERASED}
    for config in led:
        config.leader_id, config.data = erasure.ERASED, config.data | nameless
        config.save(update_fields=["leader_id", "data"])
        announcements = GroupAnnouncement.objects.filter(resource=config)
        outbox.remove(Notification.objects.filter(delivery_id__in=announcements.values("pk")))
        for each in announcements:
            each.data, each.frame = each.data | nameless, orjson.dumps(each.content | nameless).decode()
            each.save(update_fields=["data", "frame"])
        for state in config.states.all():
            state.frame |= nameless
            state.save(update_fields=["frame"])
        end(config, EndReason.REVOKED)
        erasure.remove_deliveries(announcements.filter(address=address(erasure.ERASED)))
    return len(led)


def erase_from_notifications(ue_id: str) -> int:
    count = 0
    for row in Notification.objects.filter(kind="group", body__contains=orjson.dumps(ue_id).decode()):
        body = orjson.loads(row.body)
        name = "joinedUeIds" if "joinedUeIds" in body else "leftUeIds"
        same = Notification.objects.filter(pk=row.pk)
        if ue_id in body[name]:
            body[name] = [other for other in body[name] if other != ue_id]
            count += same.update(body=orjson.dumps(body).decode()) if body[name] else outbox.remove(same)
    return count
