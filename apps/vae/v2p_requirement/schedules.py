"""One schedule of all the provisionings that concern a device."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import groupby, islice
from typing import Any

from apps.core.sbi import codec

Window = tuple[datetime, datetime]
Document = dict[str, Any]


def merge(parts: list[Document]) -> Document:
    """One pattern for each periodicity, with the union of its windows."""
    windows: dict[int, list[Window]] = defaultdict(list)
    for part in parts:
        windows[part["trafficPattern"].get("periodicity", 0)] += _windows(part["trafficPattern"])
    patterns = [
        {"timeWindows": [{"startTime": start, "stopTime": stop} for start, stop in _union(own)]}
        | ({"periodicity": period} if period else {})
        for period, own in sorted(windows.items())
    ]
    requirements = [{k: v for k, v in part.items() if k not in ("type", "trafficPattern")} for part in parts]
    return {"type": "schedule", "patterns": codec.with_times_written(patterns), "requirements": requirements}


def _windows(pattern: Document) -> list[Window]:
    read = datetime.fromisoformat
    return [(read(each["startTime"]), read(each["stopTime"])) for each in pattern["timeWindows"]]


def _union(windows: Iterable[Window]) -> list[Window]:
    joined: list[Window] = []
    for start, stop in sorted(windows):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return joined


def next_starts(patterns: list[Document], now: datetime, count: int) -> list[datetime]:
    """Those of the windows that have not ended."""
    series = (_starts(each, p.get("periodicity", 0), now) for p in patterns for each in _windows(p))
    return [start for start, _ in islice(groupby(heapq.merge(*series)), count)]


def _starts(window: Window, seconds: int, now: datetime) -> Iterator[datetime]:
    (start, stop), period = window, timedelta(seconds=seconds)
    if not seconds:
        yield from [start] * (stop > now)
        return
    try:
        start += max((now - stop) // period + 1, 0) * period
        while True:
            yield start
            start += period
    except OverflowError:  # Past the year 9999.
        return
