import signal
from types import SimpleNamespace

import pytest

from vaeproject.supervisor import Role

pytestmark = pytest.mark.any_mode


@pytest.mark.parametrize(
    ("status", "expected"),
    [(1, [0.25, 0.75, 1.75, 3.75, 7.75, 10]), (-signal.SIGKILL, [0] * 6)],
    ids=["fails", "is killed"],
)
def test_only_a_role_that_fails_by_itself_is_restarted_ever_later(status, expected, monkeypatch):
    monkeypatch.setattr("vaeproject.supervisor.time", SimpleNamespace(monotonic=lambda: 0.0))
    role, starts = Role("link"), []
    for _ in expected:
        role.process = SimpleNamespace(exitcode=status, pid=None)
        role.keep_running()
        starts.append(role.start_at)

    assert starts == expected
