"""Keeps the results that a client is owed when its resource ends without its own DELETE."""

from apps.core.devices.services import states
from apps.core.outbox import services as outbox
from apps.core.outbox.models import Notification
from apps.core.sbi.models import EndReason, Resource


def keep_unsent(resource: Resource, kind: str) -> None:
    """Saves its waiting notifications of that kind from being cancelled. Call it in the API's `on_end`."""
    if resource.end_reason == EndReason.DELETED:
        return
    states.withdraw(resource)  # Its locks come before those of the outbox.
    unsent = Notification.objects.filter(resource=resource, kind=kind, ended_at=None)
    for url in sorted(set(unsent.values_list("url", flat=True))):
        outbox.resume(resource.client_id, url, is_back=False)  # A receiver is locked before its rows.
    unsent.update(final=True)
