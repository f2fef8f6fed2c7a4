import base64
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from django.core.management import CommandError, call_command

from apps.console.demo.motorway.audit import Audit
from apps.console.demo.motorway.simulation import State, SumoError, find_sumo
from apps.core.payloads import denm, read
from tests.support.server import VAE, Server, clean_environment, free_port
from tests.support.waiting import eventually

pytestmark = pytest.mark.any_mode
EVENT = denm(7, 1, 52.3, 13.6, distance=500)
INSIDE, OUTSIDE = State(52.3044, 13.6, 25, 0, ""), State(52.3046, 13.6, 25, 0, "")  # 490 and 512 m.


def test_without_the_extra_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sumo", None)

    with pytest.raises(CommandError, match=re.escape('pip install ".[sumo]"')):
        call_command("demo", "--sumo")


def downlink(payload=EVENT, frame_id="d-1"):
    encoded = base64.b64encode(payload).decode()
    return {"type": "downlink", "id": frame_id, "serviceId": "37", "payload": encoded}


def test_audit_names_each_kind_of_fault():
    audit, withdrawal = Audit(read(EVENT), "sender"), {"type": "withdraw", "id": "d-9", "ref": "d-1"}
    audit.see(dict.fromkeys(("sender", "good", "missed", "twice", "stuck"), INSIDE) | {"late": OUTSIDE})
    assert audit.see({"good": OUTSIDE, "late": INSIDE, "far": OUTSIDE, "stray": OUTSIDE}) == {"late"}
    for name, frames in {
        "good": [downlink(), downlink(denm(7, 1, 52.3, 13.6, cancel=True), "d-2"), withdrawal],
        "late": [downlink(), withdrawal],
        "far": [downlink(denm(8, 1, 52.3, 13.6)), downlink(b"text")],
        "twice": [downlink(), downlink(), withdrawal],
        "stray": [downlink(), withdrawal],
        "stuck": [downlink(), withdrawal | {"ref": "d-5"}],
    }.items():
        for frame in frames:
            audit.hear(name, frame)

    assert audit.verdict() == (
        "FAILED by SUMO's positions: 5 cars entered the circle; 1 entered and did not get it (missed); "
        "1 got it more than once (twice); 1 got it without entering (stray); "
        "1 did not get its withdrawal (stuck)."
    )


def processes_in(folder):
    """All that the demo starts inherit its working directory."""
    return [
        link.parent.name for link in Path("/proc").glob("[0-9]*/cwd") if os.path.realpath(link) == str(folder)
    ]


def test_breakdown_reaches_the_cars_in_its_circle_and_ctrl_c_leaves_nothing(tmp_path):
    try:
        home = find_sumo()
    except SumoError:
        pytest.skip('It needs Eclipse SUMO, which takes 500 MB: pip install ".[sumo]"')
    port, log = free_port(), tmp_path / "log"
    command = [*VAE, "demo", "--sumo", "--port", str(port), "--link-port", str(free_port())]
    game_files = sorted((home / "tools/game").iterdir())
    with log.open("w") as output:
        demo = subprocess.Popen(
            command,
            env=clean_environment(TMPDIR=tmp_path),
            cwd=tmp_path,
            stdout=output,
            stderr=output,
            process_group=0,
        )
    try:
        eventually(lambda: "SUMO's positions" in log.read_text() or demo.poll() is not None, 300)
    finally:
        if demo.poll() is None:
            os.killpg(demo.pid, signal.SIGINT)  # As a terminal does.

    assert demo.wait(30) == 0, log.read_text()
    story = log.read_text()
    checked = re.search(r"Checked against SUMO's positions: all (\d+) cars", story)
    assert checked, story
    at_once, before = map(int, re.search(r"relays it to (\d+) cars, which drive at (\d+)", story).groups())
    speeds = [int(each) for each in re.findall(r"that got it drive at (\d+)", story)]
    assert 20 < at_once < int(checked[1])
    assert min(speeds) <= 40 < 60 < min(before, speeds[-1])
    assert (list(tmp_path.iterdir()), Server.listens(port), "Traceback" in story) == ([log], False, False)
    assert sorted((home / "tools/game").iterdir()) == game_files
    eventually(lambda: not processes_in(tmp_path))
