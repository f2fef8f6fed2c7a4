from hypothesis import given
from hypothesis import strategies as st

from apps.core.runtime.database.tail import Tail
from apps.core.runtime.models import Change


def unread(tail, committed):
    return sorted(
        pk for pk in committed if pk > tail.cursor or any(gap.first <= pk <= gap.last for gap in tail.gaps)
    )


@given(st.lists(st.tuples(st.integers(1, 120), st.integers(0, 5)), unique_by=lambda commit: commit[0]))
def test_each_row_is_read_once_whatever_the_order_of_commits(commits):
    tail, committed, seen = Tail(), [], []
    for pk, limit in [*commits, (121, 1000)]:
        committed.append(pk)
        ids = unread(tail, committed)[:limit]
        seen += ids
        tail = tail.after(ids)

    assert sorted(seen) == sorted(committed)


def test_row_committed_late_is_found_by_a_reader_that_starts_at_the_end(db):
    Change.objects.bulk_create(Change(pk=pk, topic="areas") for pk in (1, 2, 4))
    tail = Tail.at_end(Change.objects.all())

    Change.objects.bulk_create(Change(pk=pk, topic="areas") for pk in (3, 5))

    assert sorted(Change.objects.filter(tail.unread()).values_list("pk", flat=True)) == [3, 5]
