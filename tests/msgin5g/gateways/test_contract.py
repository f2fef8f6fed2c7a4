import pytest

from tests.support.conformance import ApiContract
from tests.support.contract import OperationContract, params
from tests.support.messaging import SUCCESS, caller, to, ue
from tests.support.parties import unique

pytestmark = [pytest.mark.own_server("bearers", VAE_SMS_SOURCE="Water"), pytest.mark.usefixtures("gateways")]
L3G, N3G, BG = (f"/msgg-{kind}delivery/v1/deliver-" for kind in ("l3g", "n3g", "bg"))
MESSAGE = {"oriAddr": to("AS", "billing"), "destAddr": ue("tel:+447700900123"), "appId": "a", "payload": "x"}


class GatewayContract(OperationContract):
    success = 204
    other_role = "peer"  # Even with the role, only its own server may call.
    required = ("oriAddr", "destAddr", "msgId")

    @pytest.fixture
    def app(self, server):
        return caller(server, self.gateway)

    @pytest.fixture
    def collection(self):
        return self.path

    @pytest.fixture
    def body(self):
        return MESSAGE | {"msgId": unique("msg"), "delivStReqInd": False, "segInd": False}

    def answer_to(self, body):
        return b""

    def test_it_is_stored_once(self, server, app, collection, body):
        assert [app.http.post(collection, json=body).status_code for _ in "ab"] == [204, 204]
        assert len(server.rows("gateways.Parcel", "pk", msg_id=body["msgId"])) == 1

    def test_address_types_are_checked(self, app, collection, body):
        for name in ("oriAddr", "destAddr"):
            assert params(app.http.post(collection, json=body | {name: to("GROUP", "g")})) == [
                f"/{name}/addrType"
            ]


class TestL3gMessage(GatewayContract):
    gateway, path = "sms", f"{L3G}message"


class TestN3gMessage(GatewayContract):
    gateway, path = "mqtt", f"{N3G}message"


class TestBgMessage(GatewayContract):
    gateway, path = "broadcast", f"{BG}message"

    @pytest.fixture
    def body(self):
        return MESSAGE | {"msgId": unique("msg"), "destAddr": to("BC", "nowhere"), "priority": "HIGH"}


class TestL3gReport(GatewayContract):
    gateway, path = "sms", f"{L3G}report"
    required = (*GatewayContract.required, "delivSt")

    @pytest.fixture
    def body(self):
        return {name: MESSAGE[name] for name in ("oriAddr", "destAddr")} | {
            "msgId": unique("m"),
            "delivSt": SUCCESS,
        }


class TestN3gReport(TestL3gReport):
    gateway, path = "mqtt", f"{N3G}report"


class GatewayApi(ApiContract):
    app = GatewayContract.app
    to = MESSAGE["destAddr"]

    @pytest.fixture
    def steering(self):
        unwanted = dict.fromkeys(
            ("segInd", "segParams", "priority", "msgTopic", "failureCause", "delivStReqInd")
        )
        return {"body": MESSAGE | unwanted | {"destAddr": self.to, "msgId": "{n}", "delivSt": SUCCESS}}


class TestL3gApi(GatewayApi):
    gateway, definition = "sms", "TS29538_MSGG_L3GDelivery"


class TestN3gApi(GatewayApi):
    gateway, definition = "mqtt", "TS29538_MSGG_N3GDelivery"


class TestBgApi(GatewayApi):
    gateway, definition, to = "broadcast", "TS29538_MSGG_BGDelivery", to("BC", "nowhere")
