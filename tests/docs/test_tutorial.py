"""The tutorial, on a server that runs already. tests/project/test_readme.py runs `make run`."""

import re
import signal

import pytest

from tests.client.watching import HEED_CTRL_C
from tests.support.parties import unique
from tests.support.waiting import eventually

pytestmark = pytest.mark.any_mode
PAGE = "docs/tutorial.md"


def lines(screen):
    """Without the id and the time, which differ from run to run."""
    return re.sub(r"d-\d+|\d\d:\d\d", "", screen).splitlines()


def test_tutorial_warns_counts_and_withdraws(reader, operator, service):
    ue_id = unique("bus")
    reader.own |= {"bus-12": ue_id, "37": service}
    start, add_clients, warn, drive = reader.examples(PAGE)
    application, vehicle = reader.examples(PAGE, "python")
    [screen] = reader.examples(PAGE, "text")
    (reader.folder / ".venv/bin").mkdir(parents=True)
    (reader.folder / ".venv/bin/activate").touch()
    (reader.folder / "bus.py").write_text(vehicle.replace("sleep(1)", "sleep(0.2)"))
    (reader.folder / "warn.py").write_text(f"{HEED_CTRL_C}\n" + application.replace("sleep(2)", "sleep(0.2)"))
    assert start == "make run\n"
    assert reader.run(add_clients).output() == ""

    def meet_a_hazard():
        weather = reader.run(f"exec {warn}")
        weather.shows("Progress(acknowledged=0, refused=0)\n")
        bus = reader.run(drive)
        bus.shows("Parked\n")
        weather.shows("Progress(acknowledged=1, refused=0)\n")
        shown = bus.screen.read_text()
        assert sorted(lines(shown)) == sorted(lines(screen))  # On a busy machine, the hazard comes later.
        assert shown.index("At 48.159") < shown.index("Ice ahead")
        return weather, bus, re.search(r"\(d-\d+\)", shown)[0]

    def call_off(weather):
        weather.shell.send_signal(signal.SIGINT)
        assert weather.output().endswith("refused=0)\nWithdrawn\n")

    weather, bus, hazard = meet_a_hazard()
    call_off(weather)
    bus.shows(f"All clear {hazard}\n")
    eventually(lambda: f"Withdrawal acknowledged by {ue_id}" in operator.read("trace/", q=ue_id))
    trace = operator.read("trace/", q=ue_id)
    assert (f"Acknowledged by {ue_id}" in trace, "/nobody" in trace) == (
        True,
        False,
    )  # No report is left over.

    bus.close()
    weather, bus, hazard = meet_a_hazard()
    bus.close()
    call_off(weather)
    reader.run(drive).shows(f"All clear {hazard}\n")
