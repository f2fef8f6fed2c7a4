"""Purges deliveries, their answers and their resources, once the retention has passed."""

from django.apps import apps
from django.conf import settings
from django.db.models import Exists, OuterRef, Q
from django.utils import timezone

from apps.core.devices.models import Delivery, Receipt, Unanswered
from apps.core.runtime.background.housekeeping import ago, delete_batch
from apps.core.sbi.models import Resource


def _is_needed() -> Exists:
    """While a delivery lives, its answers tell its progress, and who is owed its withdrawal."""
    lives = Q(held=True) | Q(expires_at__gt=timezone.now())
    return Exists(Delivery.objects.filter(lives, pk=OuterRef("delivery")))


def purge_receipts() -> int:
    old = Receipt.objects.filter(~_is_needed(), at__lt=ago(settings.VAE_RETENTION_SUCCESS))
    return delete_batch(old.order_by("at"))


def purge_unanswered() -> int:
    old = Unanswered.objects.filter(~_is_needed(), sent_at__lt=ago(settings.VAE_RETENTION_SUCCESS))
    return delete_batch(old.order_by("sent_at"))


def purge_deliveries() -> int:
    cutoff = ago(settings.VAE_RETENTION)
    ended_resources = Resource.objects.filter(ended_at__lt=cutoff)
    kinds = [model for model in apps.get_models() if issubclass(model, Delivery) and not model.outlives_hold]
    # Such as a group's announcements and a file's earlier versions, whose resource may live for years.
    spent = Q(kind__in=[model._meta.label_lower for model in kinds], expires_at=None, settled_at__lt=cutoff)
    done = Delivery.objects.filter(held=False)
    queries = (  # Each has its own index.
        done.filter(expires_at__lt=cutoff).order_by("expires_at"),
        done.filter(ended_at__lt=cutoff).order_by("ended_at"),
        done.filter(resource__in=ended_resources),
        done.filter(spent),
    )
    return sum(map(delete_batch, queries))


def purge_resources() -> int:
    in_use = Exists(Delivery.objects.filter(resource=OuterRef("pk")))
    return delete_batch(Resource.objects.filter(~in_use, ended_at__lt=ago(settings.VAE_RETENTION)))
