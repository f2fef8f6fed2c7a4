"""Frames that wait for the calls' thread together are stored together."""

from types import SimpleNamespace

import pytest

from apps.access import batched
from apps.access.batched import Batched

pytestmark = pytest.mark.any_mode


class Link:
    """Keeps the calls in line, as their thread does while it is busy."""

    def __init__(self):
        self.calls, self.line, self.batches = self, [], []
        self.service = Batched(self.invert)

    def add(self, session, call, done):
        self.line.append(call)

    def invert(self, items):
        self.batches.append([number for (number,) in items])
        return [1 / number for (number,) in items]

    def send(self, number, call=None, unstored=0, answered=()):
        outgoing = SimpleNamespace(answered=answered)
        session = SimpleNamespace(call=call, unstored=unstored, outgoing=outgoing, reply=print)
        self.service.answer(self, session, {}, number)

    def next_result(self):
        service, *arguments = self.line.pop(0)
        return service(*arguments)


def test_each_frame_gets_its_own_result_from_a_batch_of_bounded_size(monkeypatch):
    monkeypatch.setattr(batched, "BATCH", 3)
    link = Link()
    for number in (1, 2, 4, 5, 8):
        link.send(number)

    assert [link.next_result() for _ in range(5)] == [1, 0.5, 0.25, 0.2, 0.125]
    assert link.batches == [[1, 2, 4], [5, 8]]


@pytest.mark.parametrize("earlier", [{"call": "running"}, {"unstored": 1}, {"answered": {7}}])
def test_frame_does_not_overtake_an_earlier_one_of_its_device(earlier):
    link = Link()
    link.send(1)
    link.send(2, **earlier)
    link.send(4)

    assert [link.next_result() for _ in range(3)] == [1, 0.5, 0.25]
    assert link.batches == [[1, 4], [2]]


def test_frame_that_breaks_its_batch_fails_alone():
    link = Link()
    for number in (1, 0, 2):
        link.send(number)

    assert link.next_result() == 1
    with pytest.raises(ZeroDivisionError):
        link.next_result()
    assert link.next_result() == 0.5
