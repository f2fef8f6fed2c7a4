"""Mutates valid input for the parsers that we wrote. FUZZ_ROUNDS and FUZZ_SEED make a longer run."""

import json
import os
import random

import pytest

from apps.access.websocket.notifications import read_acknowledgement
from tests.support import v1ae_schema
from tests.support.messaging import message, to
from tests.support.parties import unique

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "400"))
ODD_VALUES = [
    None,
    True,
    0,
    -1,
    1e308,
    2**63,
    "",
    "\0",
    "d-1",
    "d-1.0",
    "é" * 300,
    [],
    [[]],
    {},
    {"addrType": 1},
]
ODD_BYTES = [
    b"\0",
    b"\xff",
    b"\r\n",
    b"<",
    b'"',
    b"&#0;",
    b"&#x1F600;",
    b"<a>" * 40,
    b"9" * 5000,
    b"]]>",
    b"\\ud800",
]
ODD_BYTES += [b"\nRetry-After: ", b"Fri, 31 Dec 99999 23:59:59 GMT", b"-1", b"1e999", b"\xc2\xb2"]


@pytest.fixture
def chance():
    return random.Random(os.environ.get("FUZZ_SEED", "29486"))


def mutated_bytes(raw, chance):
    for _ in range(chance.randint(1, 3)):
        start = chance.randrange(len(raw) + 1)
        if chance.random() < 0.5:  # At the start of an element's or a header's value.
            start = max(raw.rfind(b">", 0, start), raw.rfind(b": ", 0, start) + 1) + 1
        end = start + chance.choice([0, 0, 1, 5, 30])
        raw = (
            raw[:start]
            + chance.choice([b"", raw[start:end] * 2, chance.randbytes(1), *ODD_BYTES])
            + raw[end:]
        )
    return raw


def mutated(value, chance):
    if not isinstance(value, dict) or not value or chance.random() < 0.05:
        return chance.choice(ODD_VALUES)
    name = chance.choice(list(value))
    rest = {key: inner for key, inner in value.items() if key != name}
    return rest if chance.random() < 0.2 else rest | {name: mutated(value[name], chance)}


def test_no_device_frame_breaks_the_connection_or_the_server(
    vehicle, service, subscription, configure, chance
):
    group, _ = configure(vehicle)
    segment = {"segInd": True, "segParams": {"segId": "s", "segNumb": 1, "totalSegCount": 2}}
    later = {"stoAndFwInd": True, "stoAndFwParams": {"exprTime": "9999-12-31T23:59:59Z"}}
    seeds = [
        {
            "type": "register",
            "ueId": vehicle.ue_id,
            "serviceIds": [service],
            "maxSegmentSize": 4,
            "token": "x",
        },
        {"type": "position", "lat": 90, "lon": 180, "speed": 0, "heading": 0},
        {"type": "subscribe", "geoId": "qk:0"},
        {"type": "unsubscribe", "msgTopic": "t"},
        {"type": "uplink", "serviceId": service, "payload": "AQID", "geoId": "qk:1"},
        {"type": "join", "groupId": group, "ueId": "other"},
        {"type": "discover", "geoId": "qk:12", "serviceId": service},
        {"type": "message", **message(to("UE", vehicle.ue_id)), **segment},
        {"type": "message", **message(to("GROUP", group)), **later},
        {
            "type": "report",
            "destAddr": to("AS", "a"),
            "msgId": "1",
            "delivSt": "REPT_DELY_FAILED",
            "failureCause": "",
        },
        {"type": "ack", "id": "d-1.1"},
        {"type": "error", "id": "d-1", "problem": {"detail": "no"}},
    ]
    for number in range(ROUNDS):
        seed = {"id": "x"} | chance.choice(seeds) | {"msgId": unique("m")}
        raw = json.dumps(mutated(seed, chance) if number % 3 else seed).encode()
        vehicle.socket.send((raw if number % 3 else mutated_bytes(raw, chance)).decode(errors="replace"))
        if number % 50 == 49:
            vehicle.move(1, 1)

    vehicle.move(1, 1)
    assert [frame for frame in vehicle.pushed if frame.get("problem", {}).get("status", 0) >= 500] == []
    assert len(vehicle.pushed) > ROUNDS / 2


def test_no_v1ae_document_causes_a_server_error(fleet, service, callback, subscription, chance):
    ue = f"<V2X-UE-id>{unique('car')}</V2X-UE-id>"
    own = f"{ue}<V2X-service-id>{service}</V2X-service-id>"
    tile = "<geo-id><vaeString>qk:1</vaeString></geo-id>"
    member = f"<group-member-id>{ue}<group-scope>joined</group-scope></group-member-id>"
    seeds = {
        "registration-info": f"{own}<reception-uri>{callback.uri}</reception-uri>",
        "de-registration-info": own,
        "location-tracking-info": f"{ue}{tile}<operation>subscribe</operation>",
        "message-info": f"{own}<payload>AQID</payload><message-reception-ind>false</message-reception-ind>",
        "service-discovery-info": ue,
        "local-service-info": f"{ue}<geo-id>qk:1</geo-id>",
        "id-list-notification": f"<dynamic-group-id>g</dynamic-group-id>{member}",
    }
    statuses = set()
    for _ in range(ROUNDS):
        name, content = chance.choice(list(seeds.items()))
        raw = (
            f'<?xml version="1.0" encoding="UTF-8"?><VAE-info><{name}>{content}</{name}></VAE-info>'.encode()
        )
        raw = mutated_bytes(raw, chance)
        charset = chance.choice(["", "", "", "; charset=utf-16", "; charset=hex", "; charset=big5"])
        if name == "registration-info" and callback.uri.encode() not in raw:
            continue  # It could name another port of this machine.
        answer = fleet.http.post("/v1ae", content=raw, headers={"Content-Type": f"text/xml{charset}"})
        assert answer.status_code < 500, (raw, charset)
        if answer.status_code == 200:
            v1ae_schema.check(answer.content)
        statuses.add(answer.status_code)

    assert statuses >= {200, 400}


@pytest.mark.any_mode
def test_any_acknowledgement_is_read_or_refused(chance):
    seed = b"3GPP-WS-Notif-Seq: 0007\r\n503 Busy\r\nRetry-After: Fri, 31 Dec 1999 23:59:59 GMT\r\n\r\n"
    read = [read_acknowledgement(mutated_bytes(seed, chance)) for _ in range(ROUNDS * 20)]

    assert None in read
    assert {
        200 <= answer.status < 600 and answer.retry_after < float("inf") for _, answer in filter(None, read)
    } == {True}
