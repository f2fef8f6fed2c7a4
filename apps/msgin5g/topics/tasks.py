from apps.core.runtime.background.errands import errand
from apps.msgin5g.topics import peering
from apps.msgin5g.topics.models import Peering

follow_peer = errand(Peering, slots=2)(peering.reconcile)
