"""Requests for the seven APIs that configure vehicles, and vehicles that know their frames."""

import random

from tests.support.parties import unique

ZONES = "/vae-vzm/v1/subscriptions"
HD_MAPS = "/vae-hdmap-dynamic-info/v1/subscriptions"
SESSIONS = "/vae-session-Oriented-service/v1/subscriptions"
V2V = "/vae-v2v-config-req/v1/configurations"
PC5 = "/vae-pc5-prov-req/v1/subscriptions"
V2P = "/vae-v2P-app-req/v1/provisionings"
QOS = "/vae-sqci/v1/subscriptions"
FRAMES = ["zone", "reporting", "session", "v2v", "pc5", "schedule", "adaptation"]
FULL_QOS = {
    "pqi": 21,
    "resourceType": "CRITICAL_GBR",
    "priorityLevel": 2,
    "packetDelayBudget": 30,
    "packetErrorRate": "1E-5",
    "averagingWindow": 2000,
    "maxDataBurstVol": 4096,
}
METRE = 1 / 110_574  # Of latitude, at the equator.


class Place:
    """A spot on the equator that no other test uses."""

    def __init__(self):
        self.lon = round(random.SystemRandom().uniform(-170, -20), 5)

    def north(self, metres):
        return {"lat": metres * METRE, "lon": self.lon}

    def circle(self, radius=100, north=0):
        return {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": self.north(north), "uncertainty": radius}

    def put(self, device, *metres, **more):
        for each in metres:
            device.do("position", **self.north(each), **more)
        return device


def zone(place, notif_uri, **more):
    return {
        "requestorId": "as-1",
        "notifUri": notif_uri,
        "vruZoneInfo": {"ueTypes": ["PEDESTRIAN", "V2X"], "zoneType": "STATIC"},
        "vruAppReqs": {"supportedMsgs": ["VAM"]},
        "areaOfInterest": place.circle(),
    } | more


def session(ue_id, service, notif_uri, **more):
    return {"ueId": ue_id, "serviceId": service, "appSerId": "as-1", "notifUri": notif_uri} | more


def window(start, stop):
    return {"startTime": f"2090-01-01T00:00:{start:02}Z", "stopTime": f"2090-01-01T00:00:{stop:02}Z"}


def v2p(*windows, periodicity=None, **more):
    pattern = {"timeWindows": [window(*each) for each in windows]}
    pattern |= {} if periodicity is None else {"periodicity": periodicity}
    return {"requestorId": unique("as"), "v2pQosReqs": {"pqi": 58}, "trafficPattern": pattern} | more


def id_of(uri):
    return uri.rpartition("/")[2]


def content(frame):
    return {name: value for name, value in frame.items() if name != "id"}


def until(device, **wanted):
    """The first frame with these fields. Versions that come before it are acknowledged."""
    while not (frame := device.receive()).items() >= wanted.items():
        pass
    return frame


def refuse(device, reason="not now"):
    frame = device.receive(ack=False)
    device.send("error", id=frame["id"], problem={"detail": reason})
    return frame
