"""Fan-out to the devices that are reached over HTTP. One link process at a time does it, in its own thread.

It keeps nothing that the database does not have, so another process can take over at any moment.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Collection

from apps.access.link.awareness.over_http import HttpHearing, Poster
from apps.access.link.awareness.relay import Relay
from apps.access.link.directory import Addressee, Directory
from apps.access.link.live_areas import LiveAreas
from apps.access.link.store import FAILOVER, Feed
from apps.core.devices.models import Device
from apps.core.devices.services import erasure, groups, handovers, inbox, presence
from apps.core.devices.services.inbox import READ_LIMIT, Held, Recipient
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import prepared
from apps.core.runtime.database.dbthread import OUTAGE, DatabaseThread, pause, reconnecting
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import heartbeats, wakeups

logger = logging.getLogger(__name__)

POLL = 0.5
REST = 0.02  # Between rounds, so that a busy server wakes it for batches.
BACKLOG = 1_000_000

_any_routed = prepared.rows(lambda: Device.objects.exclude(route="").values_list("token_checksum")[:1])


class Forwarder:
    def __init__(self, relay: Relay | None = None) -> None:
        """The `relay` sends awareness messages to the devices that are filed here."""
        self.relay, self.poster = relay, Poster()
        self.live = LiveAreas(room=0)  # Keeps no delivery, and tells which areas have any.
        self.feed: Feed | None = None  # None while it is not at work.
        self.directory: Directory[Addressee] = Directory()
        self.stale_at: dict[str, float] = {}  # These devices have a position from their time on the link.
        self.checked_at = 0.0

    async def run(self, stopping: Callable[[], bool]) -> None:
        database, woken = DatabaseThread(), asyncio.Event()
        listener = asyncio.create_task(wakeups.hear([wakeups.FORWARDER, wakeups.LINK], lambda _: woken.set()))
        while not stopping():
            try:
                if not await database.run(reconnecting, self.round):
                    await asyncio.sleep(REST if self.feed else POLL / 2)
                    await pause(woken, POLL)
            except OUTAGE as error:
                logger.warning("The forwarder cannot reach the database: %s", type(error).__name__)
                await asyncio.sleep(1)
        listener.cancel()
        await self.poster.close()
        await database.close()

    def round(self) -> bool:
        """Returns whether more is waiting. After a failure, the next round starts from the database."""
        feed, self.feed = self.feed, None
        if feed is None or time.monotonic() > self.checked_at + heartbeats.INTERVAL:
            self.checked_at = time.monotonic()
            self.live.expire(time.time())
            if not _any_routed() or not heartbeats.is_first("link"):
                self._forget_devices()
                return False
        if feed is None:
            self._forget_devices()
            feed = Feed()
            self.live = LiveAreas.load(feed.deliveries, room=0)
            self._load(feed, self._routed())
        deliveries, changes, more = feed.read(self.directory.by_ue)
        if FAILOVER in changes:
            return True
        if Topic.DISABLED in changes:
            handovers.cancel_from([int(key) for key in changes[Topic.DISABLED]])
        if Topic.ENABLED in changes:
            return True
        changed = self._near(feed, changes[Topic.AREAS]) if Topic.AREAS in changes else []
        changed += [ue_id for ue_id, stale_at in self.stale_at.items() if stale_at <= time.time()]
        changed += erasure.among(self.directory.by_ue, changes)
        self._load(feed, {*changed, *changes.get(Topic.DEVICE, ())})
        for held in deliveries:
            if held.geo_id:
                self.live.add(held)
        _hand_over([(each.ue_id, held) for held in deliveries for each in self.directory.recipients(held)])
        self.feed = feed
        return more

    def _near(self, feed: Feed, geo_ids: Collection[str]) -> list[str]:
        """Lists the devices that a change of these areas may have taken in or left out."""
        is_near = feed.areas.touches(geo_ids)
        points = ((each.ue_id, each.whereabouts.point) for each in self.directory.by_ue.values())
        return [ue_id for ue_id, point in points if point and is_near(*point)]

    def _forget_devices(self) -> None:
        self.directory, self.stale_at = Directory(), {}
        if self.relay:
            self.relay.directories["over HTTP"] = self.directory

    @staticmethod
    def _routed() -> list[str]:
        return list(Device.objects.exclude(route="").values_list("ue_id", flat=True))

    def _load(self, feed: Feed, ue_ids: Collection[str]) -> None:
        """Files these devices anew, and hands over what is held for them."""
        ordered = sorted(ue_ids)
        for start in range(0, len(ordered), BATCH):
            batch = ordered[start : start + BATCH]
            before = {ue_id: self.directory.by_ue[ue_id] for ue_id in self.directory.by_ue.keys() & batch}
            for ue_id, each in before.items():
                self.directory.remove(each)
                self.stale_at.pop(ue_id, None)
            routed = Device.objects.filter(ue_id__in=batch).exclude(route="").select_related("client")
            devices = list(presence.placed(routed))
            memberships = groups.memberships([device.ue_id for device in devices])
            recipients = []
            for device in devices:
                each = Addressee(
                    device.ue_id, frozenset(device.service_ids), memberships.get(device.ue_id, {})
                )
                each.whereabouts = feed.areas.locate(device.fresh_lat, device.fresh_lon, device.geo_ids)
                if device.fresh_lat is not None:
                    self.stale_at[each.ue_id] = time.time() + presence.fresh_for(device.position_at)
                    each.hearing = self._hearing_of(device, before.get(each.ue_id))
                self.directory.file(each)
                geo_ids = self.live.around(each.whereabouts)
                recipients.append(Recipient(each.ue_id, each.service_ids, each.groups, geo_ids))
            backlogs = inbox.backlogs(recipients, feed.deliveries, BACKLOG) if recipients else []
            _hand_over(
                [(each.ue_id, held) for each, own in zip(recipients, backlogs, strict=True) for held in own]
            )

    def _hearing_of(self, device: Device, before: Addressee | None) -> HttpHearing:
        """A device that has moved keeps its place among the relay's messages."""
        if before and isinstance(before.hearing, HttpHearing):
            before.hearing.device = device
            return before.hearing
        return HttpHearing(self.poster, device)


def _hand_over(pairs: list[tuple[str, Held]]) -> None:
    for start in range(0, len(pairs), READ_LIMIT):
        handovers.hand_over(pairs[start : start + READ_LIMIT])
