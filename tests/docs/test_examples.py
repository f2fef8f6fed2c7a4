"""The examples that go on in the README's second terminal. A receiver stands in for `vae listen`."""

import json
import re

import pytest

from tests.support.parties import b64
from tests.support.v1ae import leaves
from tests.support.waiting import eventually

pytestmark = pytest.mark.any_mode
APIS = "docs/applications/apis.md"


def test_message_reaches_the_vehicle_in_the_tile(follow, callback):
    follow(APIS, "Messages").shows("# Fog ahead")

    assert callback.wait_for(1) == ["SUCCESS"]


def test_hazard_reaches_the_vehicle_in_the_circle(follow):
    follow("docs/applications/hazards.md").shows("# Ice ahead")


def test_vehicle_that_joins_gets_the_group_and_its_message(follow, reader, callback):
    vehicle = follow(APIS, "Dynamic groups")
    vehicle.type(re.search(r"To join, type `(.+?)`", reader.page(APIS))[1])

    vehicle.shows('"type": "group"')
    vehicle.shows("# Close up")
    assert callback.wait_for(1)[0]["joinedUeIds"] == [reader.own["car-8"]]


def test_requirement_is_granted(follow, app, callback):
    follow(APIS, "Application requirements").output()

    [outcome] = callback.wait_for(1)
    app.http.delete(outcome["resourceUri"])
    assert outcome["result"] == "SUCCESSFUL"


def test_area_offers_its_service(follow, service):
    output = follow(APIS, "Service continuity").output()

    assert json.loads(output.splitlines()[-1]) == {"serviceIds": [service]}


def test_file_is_downloaded(follow, reader, app):
    vehicle = follow("docs/applications/files.md")
    vehicle.shows("Connected as")
    try:
        folder = reader.folder / "vae-data" / reader.own["car-7"]
        eventually(
            lambda: b"A map tile\n" in [each.read_bytes() for each in folder.glob("[0-9a-f]" * 64)], 60
        )
    finally:  # Other tests' vehicles drive there too.
        app.http.delete(re.search(r"location: (\S+)", vehicle.screen.read_text())[1])


def test_stored_message_is_delivered_reported_and_answered(follow, reader, server, new_vehicle, callback):
    page, ue_id = "docs/applications/msgin5g.md", reader.own["car-7"]
    new_vehicle(ue_id).close()
    server.wait_for("devices.Device", ue_id=ue_id, link="")

    vehicle = follow(page)
    vehicle.shows("DELY_STORED")
    vehicle.shows('"payload": "Read the meter"')
    assert callback.wait_for(1)[0]["delivSt"] == "REPT_DELY_SUCCESS"

    vehicle.type(reader.examples(page, "json")[0])
    assert callback.wait_for(2)[1]["payload"] == "42"


def test_v1ae_vehicle_registers_and_sends(follow, reader, callback):
    output = follow("docs/vehicles/v1ae.md").output()

    answers = re.findall(r"<VAE-info.*?</VAE-info>", output, re.DOTALL)
    assert [leaves(answer)["result"] for answer in answers] == ["success", "success"]
    [uplink] = callback.wait_for(1)
    assert (uplink["ueId"], uplink["payload"]) == (reader.own["car-9"], b64("Hello"))
