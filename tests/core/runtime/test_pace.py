import pytest

from apps.core.runtime.database.dbthread import BURST, Pace

pytestmark = pytest.mark.any_mode


def test_first_turns_come_at_once_and_none_is_later_than_the_spacing():
    pace = Pace(1000)
    pace.due = -1e9

    waits = [pace.turn() for _ in range(100)]

    assert waits[:BURST] == [0] * BURST
    assert waits[-1] == pytest.approx(1000) == max(waits)
