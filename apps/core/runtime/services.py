from django.contrib.sessions.models import Session
from django.utils import timezone

from apps.core.runtime.background.housekeeping import ago, delete_batch
from apps.core.runtime.models import Change, Heartbeat, Purge, Submission


def purge_changes() -> int:
    return delete_batch(Change.objects.filter(at__lt=ago(3600)).order_by("at"))


def purge_heartbeats() -> int:
    return delete_batch(Heartbeat.objects.filter(seen_at__lt=ago(3600)))


def purge_logins() -> int:
    return delete_batch(Session.objects.filter(expire_date__lt=timezone.now()))


def purge_purges() -> int:
    return delete_batch(Purge.objects.filter(at__lt=ago(24 * 3600)))


def purge_submissions() -> int:
    """Removes those that have outlived their login, without which a form cannot be sent again."""
    return delete_batch(Submission.objects.filter(at__lt=ago(24 * 3600)))
