"""Bodies that both the recording and the tests send."""

from tests.support.messaging import message, ue

CONTENT = "A map tile. Grüße!\n".encode() * 3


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
