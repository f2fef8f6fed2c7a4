"""The tutorial, on a server that runs already. tests/project/test_readme.py runs `make run`."""

import pytest

from tests.support.parties import unique

pytestmark = pytest.mark.any_mode
PAGE = "docs/tutorial.md"


def test_tutorial_delivers_holds_and_reports_a_failure(reader, server, operator, service):
    ue_id = unique("bus")
    reader.own |= {"bus-12": ue_id, "36": service}
    start, add_clients, drive, warn = reader.examples(PAGE)
    vehicle, application = reader.examples(PAGE, "python")
    (reader.folder / ".venv/bin").mkdir(parents=True)
    (reader.folder / ".venv/bin/activate").touch()
    (reader.folder / "bus.py").write_text(vehicle)
    (reader.folder / "warn.py").write_text(application)
    assert start == "make run\n"
    assert reader.run(add_clients).output() == ""

    bus = reader.run(drive)
    bus.shows("Connected\n")
    assert reader.run(warn).output() == "Delivered\n"
    bus.shows("Ice ahead\n")

    bus.close()
    waiting = reader.run(warn)
    server.wait_for("devices.Delivery", service_id=service, held=True)
    bus = reader.run(drive)
    bus.shows("Ice ahead\n")
    assert waiting.output() == "Delivered\n"

    bus.close()
    (reader.folder / "warn.py").write_text(application.replace("seconds=30", "seconds=2"))
    assert reader.run(warn).output() == "Not delivered\n"

    trace = operator.read("trace/", q=ue_id)
    assert f"Acknowledged by {ue_id}" in trace
    assert "Result FAIL: No recipient had acknowledged it" in trace
