"""Follows a table: each row is returned once, whichever order the rows were committed in."""

import time
from typing import Any, NamedTuple

from django.db.models import Q, QuerySet

GAP_LIFETIME = 300.0
MAX_GAPS = 200  # Keeps the query small. Open transactions hold the newest ids, and those are kept.
LOOK_BACK = 1000


class Gap(NamedTuple):
    first: int
    last: int
    until: float


class Tail(NamedTuple):
    """A place in a table with an integer key. It is immutable, so a failed read costs nothing.

    PostgreSQL hands out ids before the commit, so 8 can appear after 9. Skipped ids are asked for
    again until their transaction must have been rolled back.
    """

    cursor: int = 0
    gaps: tuple[Gap, ...] = ()

    @classmethod
    def at_end(cls, rows: QuerySet[Any, Any]) -> "Tail":
        recent = sorted(rows.order_by("-pk").values_list("pk", flat=True)[:LOOK_BACK])
        return cls(recent[0] if len(recent) == LOOK_BACK else 0).after(recent)

    def frozen(self) -> list[Any]:
        return [self.cursor, *self.gaps]

    @classmethod
    def thawed(cls, stored: list[Any]) -> "Tail":
        return cls(stored[0], tuple(Gap(*gap) for gap in stored[1:]))

    def unread(self) -> Q:
        gaps = (Q(pk__range=(gap.first, gap.last)) for gap in self.gaps)
        either = Q(Q(pk__gt=self.cursor), *gaps, _connector=Q.OR)
        return either & Q(pk__gte=self.gaps[0].first) if self.gaps else either  # Where to enter the index.

    def is_unread(self, row_id: int) -> bool:
        return row_id > self.cursor or any(gap.first <= row_id <= gap.last for gap in self.gaps)

    def bounds(self) -> list[int]:
        """As the arguments of a prepared query, which reads them with `unread_within`."""
        return [self.cursor, *(edge for gap in self.gaps for edge in gap[:2])]

    def after(self, ids: list[int]) -> "Tail":
        """The place once these ids, in rising order, have been read."""
        now = time.time()
        cursor = self.cursor
        gaps = [gap for gap in self.gaps if gap.until > now]
        for row_id in ids:
            if row_id > cursor:
                if row_id > cursor + 1:
                    gaps.append(Gap(cursor + 1, row_id - 1, now + GAP_LIFETIME))
                cursor = row_id
            elif gap := next((gap for gap in gaps if gap.first <= row_id <= gap.last), None):
                gaps.remove(gap)
                halves = (gap._replace(last=row_id - 1), gap._replace(first=row_id + 1))
                gaps.extend(half for half in halves if half.first <= half.last)
        return Tail(cursor, tuple(sorted(gaps)[-MAX_GAPS:]))


def unread_within(cursor: Any, *edges: Any) -> Q:
    return Tail(cursor, tuple(Gap(edges[n], edges[n + 1], 0) for n in range(0, len(edges), 2))).unread()
