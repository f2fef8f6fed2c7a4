"""The rule for the versions of a DENM's event, whether a vehicle or an application server sends them."""

import math
from functools import cached_property

from apps.core.devices.addresses import GEO, kind_of
from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries
from apps.core.geo import circles, shapes
from apps.core.payloads import Denm
from apps.core.runtime.database.locks import lock
from apps.vae.message_delivery import denms, withdrawals
from apps.vae.message_delivery.models import SentDenm


class Version:
    """A DENM among those of its action id that have been sent. Use it within one transaction."""

    def __init__(self, service_id: str, denm: Denm, client_id: int | None = None) -> None:
        """Without `client_id`, a vehicle has sent it."""
        lock(f"DENM {denms.action_of(service_id, denm)}")
        self._denm, rank = denm, (denm.reference_time, bool(denm.termination))
        self._sent = denms.earlier(service_id, denm, client_id)
        # Any client's termination ends relayed versions, so it also keeps older ones from being relayed.
        ends = [] if client_id else denms.terminations(service_id, denm)
        self.is_outdated = any(denms.rank_of(each) > rank for each in (*self._sent, *ends))
        self.repeats = [each for each in self._sent if denms.rank_of(each) == rank]
        older = [each for each in self._sent if denms.rank_of(each) < rank]
        self._older = [] if self.is_outdated else older

    @cached_property
    def replaced(self) -> list[Delivery]:
        """The deliveries of the earlier versions. An outdated one replaces none."""
        return denms.deliveries_of(self._older)

    def circle(self, default: float, most: float = math.inf) -> circles.Circle | None:
        """Gives its area. That of a termination takes in the areas of the versions that it ends."""
        before = [circle for each in self.replaced if (circle := circles.named(each.geo_id))]
        own = denms.circle_of(self._denm, default, most) or (before[-1] if before else None)
        if not (own and self._denm.termination):
            return own
        reaches = (shapes.WGS84.inv(own.lon, own.lat, each.lon, each.lat)[2] + each.radius for each in before)
        radius = min(math.ceil(max(reaches, default=0)), denms.FARTHEST, most)
        return circles.Circle(own.lat, own.lon, max(own.radius, radius))

    def hold(self, delivery: Delivery) -> None:
        """Holds its delivery in place of those of the earlier versions."""
        live = [each for each in self.replaced if not each.ended_at]
        if self._denm.termination:
            for deleted in (each for each in self.replaced if each.ended_at and not self.repeats):
                withdrawals.after_delivery(deleted)  # Those who got it are owed the termination too.
            denms.terminate(live)
        elif ids := [each.pk for each in live if _stands_in_for(delivery, each)]:
            deliveries.stop(Delivery.objects.filter(pk__in=ids))  # Those who come later get only the update.
        deliveries.hold(delivery)
        # Kept for as long as an earlier version might still be repeated.
        denms.record(delivery, self._denm, max((each.expires_at for each in self._sent), default=None))
        # An event counts once against its vehicle's limit, and not after its end.
        if counted := [each.pk for each in self._older if each.sender]:
            SentDenm.objects.filter(pk__in=counted).update(sender="")


def _stands_in_for(update: Delivery, older: Delivery) -> bool:
    """An update for one vehicle or group must not take the warning from all others."""
    return update.address == older.address or kind_of(update.address) == kind_of(older.address) == GEO
