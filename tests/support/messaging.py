"""The MSGin5G side of an application server, and of a device."""

from tests.support.parties import OAuthClient, unique

REGISTRATIONS = "/msgs-asregistration/v1/registrations"
DELIVER = "/msgs-msgdelivery/v1/deliver-"
TOPICS = "/msgs-topiclistevent/v1"
SUCCESS, FAILURE = "REPT_DELY_SUCCESS", "REPT_DELY_FAILED"


def to(kind, name):
    return {"addrType": kind, "addr": name}


def ue(device):
    return to("UE", getattr(device, "ue_id", device))


def message(destination, payload="hello", **more):
    return {"destAddr": destination, "msgId": unique("msg"), "payload": payload, "stoAndFwInd": False} | more


def report_on(received, status=SUCCESS, **more):
    return {"destAddr": received["oriAddr"], "msgId": received["msgId"], "delivSt": status} | more


def payloads(device, number=1):
    return [device.receive()["payload"] for _ in range(number)]


class Application:
    def __init__(self, client, receiver, name=None, **more):
        self.client, self.http, self.receiver = client, client.http, receiver
        self.name = name or unique("as")
        self.address = to("AS", self.name)
        self.uri = client.create(REGISTRATIONS, {"asSvcId": self.name, "targetUri": receiver.uri} | more)

    def post(self, operation, body):
        return self.http.post(DELIVER + operation, json={"oriAddr": self.address} | body)

    def send(self, destination, payload="hello", **more):
        response = self.post("as-message", message(destination, payload, **more))
        assert response.status_code == 200, response.text
        return response.json()

    def topics(self, action, *names, **more):
        return self.http.post(
            f"{TOPICS}/request-topic-{action}", json={"oriAddr": self.address, "msgTopics": names} | more
        )

    def payloads(self, number=1):
        return [body.get("payload") for body in self.receiver.wait_for(number)]


def caller(server, gateway):
    """The client that the server calls this gateway with."""
    [credentials] = server.rows("outbox.Remote", "client_id", "client_secret", name=gateway)
    return OAuthClient(server, "peer", credentials=credentials)
