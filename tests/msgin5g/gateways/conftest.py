from contextlib import closing as closed

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.sms_centre import Smsc
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def smsc():
    with closed(Smsc()) as smsc:
        yield smsc


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with closed(Mosquitto(tmp_path_factory.mktemp("broker"))) as broker:
        yield broker


@pytest.fixture(scope="module")
def bearers(smsc, broker):
    return {"VAE_SMPP_URL": smsc.url, "VAE_N3G_MQTT_URL": broker.url}


@pytest.fixture(scope="module")
def gateways(module_server, smsc):
    for kind in ("l3g", "n3g", "bg", "bg"):
        module_server.vae("addgateway", kind)
    eventually(
        lambda: len(module_server.rows("runtime.Heartbeat", "pk", role__endswith="gateway", problem="")) == 2
    )
