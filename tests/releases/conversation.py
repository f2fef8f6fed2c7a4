"""Has a live server send one frame of each type, with every field that it can have."""

import json
from contextlib import ExitStack, closing

from tests.releases.samples import CONTENT, distribution
from tests.support.messaging import FAILURE, Application, message, report_on, ue
from tests.support.parties import CONFIGURATIONS, DISTRIBUTIONS, OAuthClient, Vehicle, from_now, unique
from tests.support.receiver import Receiver

PLACE = (83.5, -170.5)  # Where no other test's vehicle is.


def server_frames(server):
    """By type, the JSON type of each field."""
    with ExitStack() as stack:
        app, fleet = OAuthClient(server, "app"), OAuthClient(server, "device")
        receiver, origin, car = Receiver(), Receiver(), Vehicle(server, fleet.token)
        for thing in (app.http, fleet.http, receiver, origin, car):
            stack.enter_context(closing(thing))
        origin.answer = lambda request: (200, {}, CONTENT)
        service, group_id, geo_id = unique("service"), unique("group"), unique("area")
        car.register(service, maxSegmentSize=4).move(*PLACE).do("subscribe", geoId=geo_id)
        frames = [car.ask("position", lat=91, lon=0), car.do("message", **message(ue(unique("nobody"))))]

        triangle = {"type": "Polygon", "coordinates": [[[-171, 84], [-170, 84], [-170, 85], [-171, 84]]]}
        (server.folder / f"{geo_id}.geojson").write_text(json.dumps(triangle))
        server.vae("importareas", server.folder / f"{geo_id}.geojson", "--services", service)
        frames.append(car.do("discover", geoId=geo_id, serviceId=service))

        group = {"groupId": group_id, "definition": "-", "leaderId": car.ue_id, "notifUri": receiver.uri}
        app.create(CONFIGURATIONS, group)
        frames.append(car.receive())
        app.send(app.subscribe(service, receiver.uri), "-", groupId=group_id, geoId=geo_id)
        frames.append(car.receive())

        billing = Application(app, receiver)
        kept = {"stoAndFwInd": True, "stoAndFwParams": {"exprTime": from_now(600)}}
        billing.send(ue(car), "12345678", appId="meter", delivStReqInd=True, priority="HIGH", **kept)
        frames += [car.receive(), car.receive()]
        asked = message(billing.address, oriAddr=ue(car), delivStReqInd=True)
        car.do("message", **asked)
        billing.post("report", report_on(asked, FAILURE, failureCause="No")).raise_for_status()
        frames.append(car.receive())

        stack.callback(
            app.http.delete, app.create(DISTRIBUTIONS, distribution(origin.uri, *PLACE, serviceClass="map"))
        )
        frames.append(car.receive())

    types = {}
    for frame in frames:
        types.setdefault(frame["type"], {}).update(_fields(frame))
    return types


def _fields(document, prefix=""):
    for name, value in document.items():
        yield prefix + name, type(value).__name__
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
