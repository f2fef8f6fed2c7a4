import pytest

from tests.support.conformance import ApiContract
from tests.support.contract import ExpiryContract, OperationContract, ResourceContract, params
from tests.support.messaging import (
    DELIVER,
    FAILURE,
    REGISTRATIONS,
    TOPICS,
    Application,
    message,
    report_on,
    to,
    ue,
)
from tests.support.parties import unique

LATER = "2099-01-01T00:00:00Z"
UNSEGMENTED = {"segInd": None, "segParams": None, "stoAndFwParams": None, "priority": None, "latency": None}


class TestRegistrationApi(ApiContract):
    definition = "TS29538_MSGS_ASRegistration"

    @pytest.fixture
    def steering(self):
        return {"body": {"asSvcId": "{n}", "reqExprTime": None}}


class TestDeliveryApi(ApiContract):
    definition = "TS29538_MSGS_MSGDelivery"

    @pytest.fixture
    def app(self, new_client, add_remote, callback):
        """A peer, since that role may call all three operations."""
        peer = new_client("peer")
        add_remote("msg-peer", callback.root, None, "--domains", "fuzz.example", "--caller", peer.name)
        return peer

    @pytest.fixture
    def steering(self, new_application, new_client):
        ours = new_application(new_client("app"))
        sent = ours.send(ue("a@fuzz.example"))
        valid = UNSEGMENTED | {"destAddr": ours.address, "msgId": "{n}"}
        return {
            "/deliver-as-message": {"body": valid | {"oriAddr": to("AS", "as@fuzz.example")}},
            "/deliver-ue-message": {"body": valid | {"oriAddr": ue("a@fuzz.example")}},
            "/deliver-report": {"body": report_on(sent, FAILURE, oriAddr=ue("a@fuzz.example"))},
        }


class TestTopicsApi(ApiContract):
    definition = "TS29538_MSGS_TopiclistEvent"

    @pytest.fixture
    def steering(self, billing):
        listing = {"oriAddr": to("AS", "{n}"), "destAddr": billing.address, "exprTime": None}
        return {
            "body": {"oriAddr": billing.address, "exprTime": None},
            "/topiclist-subscriptions": {"body": listing},
        }

    @pytest.fixture(autouse=True)
    def _tidy(self, server, app, billing):
        yield
        app.http.delete(billing.uri)
        for row in server.rows("topics.TopicListSubscription", "pk", client=app.pk, ended_at=None):
            app.http.delete(f"{TOPICS}/topiclist-subscriptions/{row['pk']}")


class TestRegistration(ResourceContract, ExpiryContract):
    model = "registration.ASRegistration"
    required = ("asSvcId",)
    expiry = "reqExprTime"

    @pytest.fixture
    def collection(self):
        return REGISTRATIONS

    @pytest.fixture
    def body(self, callback):
        profile = {"appName": "Billing", "appProviders": ["a"], "appSenarios": ["b"], "asStatus": "Enabled"}
        return {
            "asSvcId": unique("as"),
            "appId": "water",
            "targetUri": callback.uri,
            "reqExprTime": LATER,
            "exGroupList": ["g"],
            "asProf": profile,
        }

    def answer_to(self, body):
        result = {"status": 201, "title": "Created", "detail": "It is registered.", "cause": "REGISTERED"}
        return {"asSvcId": body["asSvcId"], "result": result, "regExprTime": LATER}

    def test_same_client_updates_it_and_another_gets_403(self, app, new_client, body, uri):
        other = new_client("app")

        assert (
            app.create(
                REGISTRATIONS, {"asSvcId": body["asSvcId"], "asProf": {"appScenarios": ["text's spelling"]}}
            )
            == uri
        )

        assert app.http.get(uri).json() == {
            "asSvcId": body["asSvcId"],
            "asProf": {"appSenarios": ["text's spelling"]},
        }
        assert params(other.http.post(REGISTRATIONS, json=body)) == ["/asSvcId"]
        app.http.delete(uri)
        assert other.create(REGISTRATIONS, body) != uri
        assert (
            new_client("app", "--ids", "maps").http.post(REGISTRATIONS, json={"asSvcId": "x"}).status_code
            == 403
        )


class TestListSubscription(ResourceContract, ExpiryContract):
    model = "topics.TopicListSubscription"
    required = ("oriAddr", "destAddr", "notificationURI")
    expiry = "exprTime"

    @pytest.fixture
    def collection(self, server, app):
        yield f"{TOPICS}/topiclist-subscriptions"
        for row in server.rows(self.model, "pk", client=app.pk, ended_at=None):
            app.http.delete(f"{TOPICS}/topiclist-subscriptions/{row['pk']}")

    @pytest.fixture
    def body(self, callback):
        return {
            "oriAddr": to("AS", unique("server")),
            "destAddr": to("AS", "us"),
            "notificationURI": callback.uri,
            "exprTime": LATER,
            "suppFeat": "0",
        }


class TestAsMessage(OperationContract):
    required = ("oriAddr", "destAddr", "msgId", "stoAndFwInd")
    other_role = "gateway"

    @pytest.fixture
    def collection(self):
        return f"{DELIVER}as-message"

    @pytest.fixture
    def body(self, billing):
        more = {
            "appId": "water",
            "delivStReqInd": False,
            "priority": "HIGH",
            "segInd": False,
            "latency": 500,
            "notiUrl": "",
        }
        return message(
            billing.address,
            oriAddr=billing.address,
            stoAndFwInd=True,
            stoAndFwParams={"exprTime": LATER},
            **more,
        )

    def answer_to(self, body):
        return {"oriAddr": body["oriAddr"], "msgId": body["msgId"]}

    @pytest.mark.parametrize(
        ("change", "pointer"),
        [
            ({"oriAddr": ue("meter")}, "/oriAddr/addrType"),
            ({"destAddr": to("CELL", "x")}, "/destAddr/addrType"),
            ({"stoAndFwInd": False}, "/stoAndFwParams"),
            ({"stoAndFwParams": {"exprTime": "2020-01-01T00:00:00Z"}}, "/stoAndFwParams/exprTime"),
            ({"segParams": {"segNumb": 1}}, "/segParams"),
            ({"segInd": True}, "/segParams"),
            ({"segInd": True, "segParams": {"segId": "s"}}, "/segParams/segNumb"),
            ({"segInd": True, "segParams": {"segNumb": 3, "totalSegCount": 2}}, "/segParams"),
            ({"payload": "é" * (256 * 1024 + 1)}, "/payload"),
        ],
        ids=lambda value: str(value)[:40],
    )
    def test_conditions_of_the_data_tables_hold(self, app, collection, body, change, pointer):
        response = app.http.post(collection, json=body | change)

        assert (response.status_code, params(response)) == (400, [pointer])


class TestUeMessage(OperationContract):
    required = ("oriAddr", "destAddr", "msgId", "stoAndFwInd")
    other_role = "app"
    answer_to = TestAsMessage.answer_to

    @pytest.fixture
    def app(self, new_client):
        return new_client("gateway")

    @pytest.fixture
    def collection(self):
        return f"{DELIVER}ue-message"

    @pytest.fixture
    def body(self, new_client, callback):
        return message(Application(new_client("app"), callback).address, oriAddr=ue(unique("meter")))


class TestReport(OperationContract):
    required = ("oriAddr", "destAddr", "msgId", "delivSt")
    other_role = "device"
    answer_to = TestAsMessage.answer_to

    @pytest.fixture
    def collection(self):
        return f"{DELIVER}report"

    @pytest.fixture
    def body(self, billing):
        return report_on(billing.send(billing.address), FAILURE, oriAddr=billing.address, failureCause="full")

    def test_conditions_of_the_data_tables_hold(self, app, collection, body):
        assert params(app.http.post(collection, json=body | {"delivSt": "REPT_DELY_SUCCESS"})) == [
            "/failureCause"
        ]
        assert params(app.http.post(collection, json=body | {"destAddr": to("GROUP", "g")})) == [
            "/destAddr/addrType"
        ]


class TestTopicSubscription(OperationContract):
    required = ("oriAddr", "msgTopics")
    other_role = "device"

    @pytest.fixture
    def collection(self):
        return f"{TOPICS}/request-topic-subscription"

    @pytest.fixture
    def body(self, billing):
        return {"oriAddr": billing.address, "msgTopics": [unique("topic")], "exprTime": LATER}

    def answer_to(self, body):
        return {"subStat": "SUBSCRIBED", "exprTime": LATER}

    def test_wrong_type_is_named(self, app, collection, body):
        """But for oriAddr, which Release 18's text gives as a string."""
        assert params(app.http.post(collection, json=body | {"oriAddr": 5, "msgTopics": "t"})) == [
            "/oriAddr",
            "/msgTopics",
        ]
        assert app.http.post(collection, json=body | {"oriAddr": body["oriAddr"]["addr"]}).status_code == 200
