"""Bodies that both the recording and the tests send."""

import json

from tests.support.messaging import message, ue

CONTENT = "A map tile. Grüße!\n".encode() * 3
RELAYED, CONFIGURED = "38", "39"  # Services.
SCHOOL = (40, 40)
ZONE = {
    "requestorId": "as-1",
    "vruZoneInfo": {"ueTypes": ["PEDESTRIAN"], "zoneType": "STATIC"},
    "vruAppReqs": {"supportedMsgs": ["VAM"]},
    "areaOfInterest": {
        "shape": "POLYGON",
        "pointList": [{"lat": 39.99, "lon": 39.99}, {"lat": 39.99, "lon": 40.01}, {"lat": 40.01, "lon": 40}],
    },
}


def distribution(uri, lat, lon, **more):
    entry = {
        "fileUri": uri,
        "fileDisplayUri": "map:tile-12",
        "fileEarFetchTime": "2020-01-01T00:00:00Z",
        "fileLatFetchTime": "2099-01-01T00:00:00Z",
        "completionTime": "2099-01-01T00:00:00Z",
        "keepUpdateInterval": 0,
        "fileStatus": "PENDING",
    }
    corners = [
        {"lat": lat + north, "lon": lon + east} for north, east in ((-1e-3, -1e-3), (-1e-3, 1e-3), (1e-3, 0))
    ]
    area = {"shape": "POLYGON", "pointList": corners}  # A circle is stored as a thousand corners.
    return {"fileLists": [entry], "geoArea": area, "maxBitrate": "1 Gbps", "maxDelay": 500} | more


def segment(number, text):
    parameters = {"segId": "s", "segNumb": number, "totalSegCount": 2}
    return message(ue("car-6"), text, msgId="halves", stoAndFwInd=True, segInd=True, segParams=parameters)


def numbered_area(name):
    """A map file whose one feature has a row number for its id."""
    triangle = {"type": "Polygon", "coordinates": [[[50, 50], [51, 50], [51, 51], [50, 50]]]}
    feature = {"type": "Feature", "properties": {"id": 1, "name": name}, "geometry": triangle}
    return {"type": "FeatureCollection", "features": [feature]}


def its_denm(lat, lon):
    """A DENM in its-client's JSON."""
    management = {
        "action_id": {"originating_station_id": 7, "sequence_number": 1},
        "detection_time": 700_000_000_000,
        "reference_time": 700_000_000_000,
        "event_position": {"latitude": lat * 10**7, "longitude": lon * 10**7, "altitude": 0},
    }
    content = {
        "protocol_version": 1,
        "station_id": 7,
        "management_container": management,
        "situation_container": {"event_type": {"cause": 3}},
    }
    envelope = {"type": "denm", "origin": "self", "version": "1.1.3", "source_uuid": "depot"}
    return json.dumps(envelope | {"timestamp": 1_772_915_200_000, "message": content}).encode()
