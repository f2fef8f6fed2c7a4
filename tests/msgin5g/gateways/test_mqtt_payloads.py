"""What the MQTT gateway makes of a device's bytes. No broker runs."""

import json

import pytest

from apps.msgin5g.gateways import mqtt
from apps.msgin5g.gateways.models import Parcel
from tests.support.messaging import to


@pytest.mark.django_db
@pytest.mark.parametrize("end", [b"", b"\0", b"\0\0\0"])
def test_json_that_ends_in_nuls_keeps_its_attributes(end):
    message = {"destAddr": to("AS", "billing"), "msgId": "m-1", "payload": "21.5"}

    mqtt.receive("sensor", json.dumps(message).encode() + end)

    assert Parcel.objects.get(upward=True).document.items() >= message.items()
