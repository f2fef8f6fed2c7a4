"""Hands awareness messages to this link's devices, with what time the link can spare.

Messages are filed under the tiles that they reach. Each device has a cursor, so that it gets all that has
come since its last turn in one write, and needs no queue. The busier the link, the rarer the turns, and the
more is thinned out.
"""

import asyncio
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from itertools import count
from typing import Any

from django.conf import settings

from apps.access.link.awareness.hearing import Hearing
from apps.access.link.awareness.messages import CHANNEL, LIFETIME, Message
from apps.access.link.awareness.thinning import Candidates, Entry, in_space
from apps.access.link.directory import Addressee, Directory
from apps.core.runtime.database.dbthread import Pace, pause
from apps.core.runtime.monitoring import metrics
from apps.core.runtime.processes import broadcasts

MAX_BYTES = 32 * 1024 * 1024  # Of the messages that wait.
OVERHEAD = 1000  # Bytes that a message takes beside its frame.
MAX_KEYS = 100_000  # Names of messages, remembered to know their repeats.
SPACING = 0.02  # Seconds between passes over the tiles while messages keep coming.
SLICE, SLICE_FRAMES = 0.002, 2000  # It lets the link do other work after either.
REST = 1.0  # After a slice, it waits this many seconds for each that the event loop has been busy.
LONGEST_REST = 0.05
SWEEP = 0.5  # Seconds between two looks for messages that have grown old.


class Relay:
    def __init__(self, directory: Directory[Any]) -> None:
        self.directories: dict[str, Directory[Any]] = {"connected": directory}
        self.observers: list[Callable[[Message], None]] = []  # Each is called for every message.
        self._tiles: dict[str, deque[Entry]] = {}
        self._due: dict[str, None] = {}  # The tiles in which a device may have messages waiting, in turn.
        self._entries: deque[tuple[Entry, list[str]]] = deque()  # Each with its tiles, the oldest first.
        self._newest: dict[tuple[str, str], Entry] = {}  # By sender and service.
        self._keys: OrderedDict[str, tuple[str, float]] = OrderedDict()
        self._numbers, self._size = count(1), 0
        self._woken = asyncio.Event()
        self._slice_began, self._slice_frames, self._busy_at = 0.0, 0, 0.0

    def publish(self, message: Message) -> None:
        """Takes a message of one of this link's devices, for every link."""
        self._take(message)
        message.announce()

    def content_of(self, key: str) -> str | None:
        """Returns the `content` of the recent message that had this key, on any link."""
        content, at = self._keys.get(key, (None, 0.0))
        return content if at + settings.VAE_UPLINK_LIFETIME > time.time() else None

    def _take(self, message: Message) -> None:
        if message.key:
            self._keys[message.key] = message.content, message.until - LIFETIME
            if len(self._keys) > MAX_KEYS:
                self._keys.popitem(last=False)
        for observer in self.observers:
            observer(message)
        directories = list(self.directories.values())
        tiles = [tile for tile in _tiles_of(message) if any(each.has_any_in(tile) for each in directories)]
        if not tiles:
            return
        if self._size >= MAX_BYTES:
            metrics.count(metrics.DROPPED, "memory")
            return
        entry = Entry(next(self._numbers), message, in_space(message.lat, message.lon))
        if older := self._newest.get((message.sender, message.service_id)):
            older.is_outdated = True
        self._newest[message.sender, message.service_id] = entry
        self._entries.append((entry, tiles))
        self._size += len(message.frame) + OVERHEAD
        for tile in tiles:
            self._tiles.setdefault(tile, deque()).append(entry)
            self._due[tile] = None
        self._woken.set()

    async def run(self, stop: asyncio.Event) -> None:
        listener = asyncio.create_task(
            broadcasts.listen(CHANNEL, lambda it: self._take(Message.from_json(it)))
        )
        pace = Pace(SPACING)
        try:
            while not stop.is_set():
                if listener.done():
                    listener.result()  # Its error ends the process, and the supervisor starts a sound one.
                await pause(self._woken, SPACING if self._due else SWEEP)
                await pace.keep()
                self._busy_at = time.thread_time()
                self._begin_slice()
                for tile in list(self._due):
                    await self._serve(tile)
                    await self._rest_if_due()
                await self._sweep()
        finally:
            listener.cancel()
            await asyncio.wait([listener])

    async def _serve(self, tile: str) -> None:
        """Gives each device in the tile that has room its messages. Who has waited longest goes first."""
        del self._due[tile]
        if not (entries := self._tiles.get(tile)):
            return
        waiting = sorted(self._behind(tile, entries[-1].number), key=lambda pair: pair[1].cursor)
        candidates, now = None, time.time()
        for device, hearing in waiting:
            if not (room := hearing.room(now)):
                self._due[tile] = None
                continue
            candidates = candidates or Candidates([it for it in entries if it.number > hearing.cursor], now)
            if chosen := _choose(candidates, device, hearing, room):
                hearing.send(chosen, now)
                self._slice_frames += len(chosen)
                metrics.count(metrics.RELAYED, amount=len(chosen))
            if await self._rest_if_due():
                now = time.time()
                candidates.age(now)

    def _behind(self, tile: str, number: int) -> list[tuple[Addressee, Hearing]]:
        """Lists the devices in the tile that have not had their turn at the message of that number."""
        return [
            (device, device.hearing)
            for directory in list(self.directories.values())
            for device in directory.in_tile(tile)
            if device.hearing and device.hearing.cursor < number
        ]

    async def _sweep(self) -> None:
        """Removes the messages that have grown old, and counts them for the devices that never had room."""
        now = time.time()
        if not self._entries or self._entries[0][0].message.until + SWEEP > now:
            return
        old: dict[str, list[Entry]] = {}
        while self._entries and self._entries[0][0].message.until <= now:
            entry, tiles = self._entries.popleft()
            self._size -= len(entry.message.frame) + OVERHEAD
            if not entry.is_outdated:
                del self._newest[entry.message.sender, entry.message.service_id]
            for tile in tiles:
                old.setdefault(tile, []).append(self._tiles[tile].popleft())
                if not self._tiles[tile]:
                    del self._tiles[tile]
        for tile in old.keys() & self._due:
            candidates = Candidates(old[tile], now)
            for device, hearing in self._behind(tile, candidates.last):
                _choose(candidates, device, hearing, room=0)
                await self._rest_if_due()

    def _begin_slice(self) -> None:
        self._slice_began, self._slice_frames = time.monotonic(), 0

    async def _rest_if_due(self) -> bool:
        """Leaves the link half of its time. What relayed frames cause, such as reading acks, counts too."""
        if time.monotonic() < self._slice_began + SLICE and self._slice_frames < SLICE_FRAMES:
            return False
        busy, self._busy_at = time.thread_time() - self._busy_at, time.thread_time()
        await asyncio.sleep(min(busy * REST, LONGEST_REST))
        self._begin_slice()
        return True


def _choose(candidates: Candidates, device: Addressee, hearing: Hearing, room: int) -> list[Message]:
    """Moves the device's cursor past the candidates, and counts those that it does not get."""
    if not (point := device.whereabouts.point):
        return []
    chosen, stale, thinned = candidates.choose(device.ue_id, device.service_ids, point, hearing.cursor, room)
    hearing.cursor = max(hearing.cursor, candidates.last)
    if stale:
        metrics.count(metrics.DROPPED, "stale", stale)
    if thinned:
        metrics.count(metrics.DROPPED, "thinned", thinned)
    return chosen


def _tiles_of(message: Message) -> list[str]:
    """Their depth is one that the directory files by. It must not vary, since a device has one cursor."""
    depth = 16 if message.radius <= 1000 else 11 if message.radius <= 30_000 else 6
    return message.circle.tiles([depth], most=2000)
