"""Long names on a laptop's screen and on a phone's."""

import contextlib
import json

import pytest

from tests.core.geo.files import box, feature
from tests.support.configurations import FRAMES, V2V, id_of
from tests.support.waiting import eventually

pytestmark = pytest.mark.own_server
LONG = "Autobahndirektion_Suedbayern_Verkehrszentrale_Muenchen_Freimann_0123456789abcdef"
LISTS = [
    "message_delivery/subscription",
    "message_delivery/downlinkmessagedelivery",
    "devices/device",
    "outbox/notification",
]
# Names each element whose right edge is out of view, or whose text is cut off or squeezed.
FAULTS = """() => [...document.querySelectorAll("#result_list :is(td, th), .vae-answers td, .readonly")]
  .filter((each) => each.checkVisibility())
  .flatMap((each) => {
    const { right, width } = each.getBoundingClientRect();
    const faults = {
      "out of view": right > innerWidth + 1,
      "cut off": each.scrollHeight > each.clientHeight + 4 || each.scrollWidth > each.clientWidth + 4,
      squeezed: each.innerText.length > 40 && width < 70,
    };
    return Object.keys(faults).filter((name) => faults[name]).map((name) => `${name}: ${each.innerText}`);
  })"""


def test_long_names_stay_in_view(server, console, operator, app, connect, callback):
    callback.answer = lambda request: 503
    subscription = app.subscribe(LONG, f"{callback.uri}/{LONG}", appSerId=LONG, geoId=LONG)
    operator.post("geo/area/upload/", files={"file": json.dumps(feature(LONG, box(0, 0, 1, 1))).encode()})
    vehicle = connect(LONG).register(LONG, accepts=list(FRAMES)).move(0.5, 0.5)
    app.send(subscription, LONG, ueId=LONG)
    problem = {"status": 503, "detail": f"The unit is busy with {LONG}"}
    vehicle.send("error", id=vehicle.receive(ack=False)["id"], problem=problem)
    server.wait_for("devices.Receipt", ue_id=LONG)
    vehicle.uplink(LONG, LONG)
    v2v = app.create(V2V, {"serviceId": LONG})
    vehicle.send("error", id=vehicle.receive(ack=False)["id"], problem=problem)
    server.wait_for("devices.Holder", answer="FAIL")
    server.wait_for("outbox.Attempt")

    for width in (1280, 390):
        console.set_viewport_size({"width": width, "height": 800})
        for path in (*LISTS, f"v2v_config/v2vconfiguration/{id_of(v2v)}/change"):
            console.goto(f"/admin/{path}/")
            console.get_by_text(LONG).locator("visible=true").first.wait_for()
            with contextlib.suppress(AssertionError):  # Fonts and the sidebar take a moment to settle.
                eventually(lambda: not console.evaluate(FAULTS))
            assert console.evaluate(FAULTS) == [], (path, width)
