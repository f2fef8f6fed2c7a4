"""One device's window and backlog, against a model of the database."""

import json
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.access.link import outgoing
from apps.core.devices.services.inbox import Held

pytestmark = pytest.mark.any_mode

steps = st.lists(st.sampled_from([10, 20, 20, 30, "ack", "ack", "store", "read"]), max_size=120)


@given(steps)
def test_everything_is_sent_once_and_in_order_per_priority(script):
    stored, sent, unanswered, answers = {}, [], [], []

    def write(frame):
        sent.append(json.loads(frame))
        unanswered.append(sent[-1][1])

    def step(action):
        if action == "ack" and unanswered:
            answers.append(device.answer(unanswered.pop(0)).id)
        elif action == "store":
            while answers:
                del stored[answers[-1]]
                device.answered.discard(answers.pop())
        elif action == "read" and (device.hungry or device.horizon == outgoing.UNKNOWN):
            device.load(sorted(stored.values())[: outgoing.BACKLOG])
        elif isinstance(action, int):
            accepted.append([action, len(accepted)])
            held = Held(*accepted[-1], "", "", "", 0, "", float("inf"), json.dumps(accepted[-1]).encode())
            stored[held.id] = held
            device.offer(held)

    accepted = []
    device = outgoing.Outgoing(write, lambda held: [held.frame])
    with patch.multiple(outgoing, WINDOW=2, BACKLOG=4):
        for action in [*script, *["read", "ack", "store"] * 240]:
            step(action)
            assert len(unanswered) <= 2
            assert len(device.queue) <= 4

    assert sorted(sent, key=lambda frame: frame[0]) == sorted(accepted)
