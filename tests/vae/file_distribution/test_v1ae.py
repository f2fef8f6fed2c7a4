import hashlib

import pytest

from tests.support.markers import all_requests
from tests.support.v1ae import tag
from tests.vae.file_distribution.conftest import CONTENT


@pytest.mark.parametrize("xsd", [False, True])
def test_vehicle_that_asks_for_files_downloads_one_and_reports(
    server, distribute, shows, files, new_xml_vehicle, service, here, xsd
):
    released = new_xml_vehicle(xsd=xsd).move(*here)
    vehicle = new_xml_vehicle(xsd=xsd).register(service, accepts=["file"])
    vehicle.receiver.script()
    uri = distribute()
    server.wait_for("devices.Receipt", ue_id=released.ue_id, refusal__contains="cannot carry file")

    offer = vehicle.move(*here).receive()

    assert (offer[""], offer["file-display-uri"], offer["file-size"]) == (
        "file-info",
        "map:tile-12",
        "300000",
    )
    content = files.get(offer["url"]).content
    assert (content, hashlib.sha256(content).hexdigest()) == (CONTENT, offer["sha256"])
    shows(uri, "TRANSMITTING")
    assert vehicle.post(
        tag("message-info", tag("result", "success")), offer["message-reception-uri"]
    ).is_success
    shows(uri, "SENT")
    assert all_requests(server, released.receiver) == []


@pytest.mark.parametrize("latitude", ["91", "nan", "48,1", ""])
@pytest.mark.any_mode
def test_position_that_is_no_number_in_range_is_400(new_xml_vehicle, latitude):
    vehicle = new_xml_vehicle()

    response = vehicle.post(
        tag("position-info", vehicle.me, tag("latitude", latitude), tag("longitude", "2"))
    )

    assert (response.status_code, response.json()["detail"]) == (
        400,
        "/latitude must be a number from -90 to 90",
    )
