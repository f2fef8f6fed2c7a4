import pytest

from tests.support.markers import all_requests
from tests.support.messaging import FAILURE, SUCCESS, report_on, ue


def test_reports_on_a_message_go_to_its_noti_url(server, billing, vehicle, new_receiver):
    own, wish = new_receiver(), {"delivStReqInd": True}
    taken, refused = (billing.send(ue(vehicle), notiUrl=own.uri, **wish)["msgId"] for _ in range(2))
    plain = billing.send(ue(vehicle), **wish)["msgId"]

    frames = [vehicle.receive(), vehicle.receive(ack=False), vehicle.receive()]
    vehicle.do("report", **report_on(frames[0]))
    vehicle.send("error", id=frames[1]["id"])
    vehicle.do("report", **report_on(frames[2]))

    assert not any("notiUrl" in frame for frame in frames)
    assert {(body["msgId"], body["delivSt"]) for body in own.wait_for(2)} == {
        (taken, SUCCESS),
        (refused, FAILURE),
    }
    assert [request.body["msgId"] for request in all_requests(server, billing.receiver)] == [plain]


@pytest.mark.parametrize("noti_url", ["", "no URI", "ftp://127.0.0.1/"])
def test_noti_url_that_we_cannot_call_leaves_the_reports_to_the_target_uri(billing, vehicle, noti_url):
    sent = billing.send(ue(vehicle), notiUrl=noti_url, delivStReqInd=True)

    vehicle.do("report", **report_on(vehicle.receive()))

    assert billing.receiver.wait_for(1)[0]["msgId"] == sent["msgId"]
