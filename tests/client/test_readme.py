"""The library's README, run as it stands, on private ports."""

import json
import re
import signal
import subprocess
import sys

import pytest

from tests.client.watching import HEED_CTRL_C
from tests.support.parties import from_now, unique
from tests.support.server import clean_environment
from tests.support.shared import ROOT

pytestmark = pytest.mark.any_mode
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "client/README.md").read_text(), re.DOTALL)


def test_examples_do_what_the_page_says(server, app, fleet, service, subscription, tmp_path, closing):
    own = {":8000": f":{server.port}", ":8001": f":{server.link_port}", '"37"': f'"{service}"'}
    own |= {name: unique(name) for name in ("car-7", "car-8", "hazards", "billing")}
    for name, party in (("app", app), ("fleet", fleet)):
        (tmp_path / f"{name}.json").write_text(json.dumps(party.credentials))
    environment = clean_environment(
        PYTHONPATH=ROOT / "client",
        VAE_API_ROOT=server.api,
        VAE_LINK_ROOT=server.link,
        VAE_SIGNING_SECRET=app.signing_secret,
    )
    started = []

    def start(example):
        program = re.sub("|".join(own), lambda match: own[match[0]], example)
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        command = [sys.executable, "-u", "-X", "dev", "-c", f"{HEED_CTRL_C}; signal.alarm(90)\n{program}"]
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **output))
        return closing(started[-1].stdout)

    application, vehicle, billing, refused = EXAMPLES
    try:
        centre = start(application)
        assert centre.readline() == "Subscribed\n"
        car = start(vehicle)
        assert car.readline() == "Ice ahead\n"
        assert centre.readline() == f"{own['car-7']} said Hello and has our answer\n"
        hazard = app.send(subscription, "Fog", ueId=own["car-7"], duration=from_now(60))
        assert car.readline() == "Fog\n"
        app.http.delete(hazard)  # The vehicle must pass over the withdrawal, and go on.
        server.wait_for("devices.Receipt", ue_id=own["car-7"], delivery__frame__contains='"withdraw"')
        assert [output.read() for output in (start(billing), start(refused))] == [
            "Delivered\n",
            "404 SUBSCRIPTION_NOT_FOUND\n",
        ]
        for process in started[:2]:
            process.send_signal(signal.SIGINT)
        # Ctrl-C leaves no warning of an open session or a pending task.
        assert [output.read().splitlines()[-1] for output in (centre, car)] == ["KeyboardInterrupt"] * 2
    finally:
        for process in started:
            process.kill()
            process.wait()
