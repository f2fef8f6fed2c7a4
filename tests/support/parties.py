"""An application server, a vehicle and an operator, each using only the public interfaces."""

import base64
import html
import json
import re
import secrets
from datetime import UTC, datetime, timedelta
from itertools import count

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support import official
from tests.support.waiting import PATIENCE, eventually

SUBSCRIPTIONS = "/vae-message-delivery/v1/subscriptions"
CONFIGURATIONS = "/vae-dynamic-group/v1/group-configurations"
DISTRIBUTIONS = "/vae-file-distribution/v1/file-distributions"
REQUIREMENTS = "/vae-app-req/v1/application-requirements"


def unique(prefix):
    return f"{prefix}-{secrets.token_hex(4)}"


def b64(text):
    return base64.b64encode(text if isinstance(text, bytes) else str(text).encode()).decode()


def from_now(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


class OAuthClient:
    def __init__(self, server, role, *flags, credentials=None):
        self.server = server
        self.name = unique(role)
        printed = credentials or dict(
            re.findall(r"  (\w+): +(\S+)", server.vae("addclient", self.name, "--role", role, *flags))
        )
        self.signing_secret = printed.pop("signing_secret", None)
        self.credentials = printed
        self.token = self.new_token()
        self.http = server.http(
            headers={"Authorization": f"Bearer {self.token}"},
            event_hooks={"response": [official.check_response]},
        )

    def oauth(self, path, **form):
        with self.server.http() as http:
            return http.post(f"/oauth2/{path}", data=self.credentials | form)

    def new_token(self):
        return self.oauth("token", grant_type="client_credentials").json()["access_token"]

    @property
    def pk(self):
        return self.server.rows("clients.Client", "pk", name=self.name)[0]["pk"]

    def create(self, path, body):
        response = self.http.post(path, json=body)
        assert response.status_code == 201, response.text
        return response.headers["location"]

    def patch(self, uri, body):
        return self.http.patch(
            uri, content=json.dumps(body), headers={"Content-Type": "application/merge-patch+json"}
        )

    def subscribe(self, service, notif_uri, **more):
        return self.create(
            SUBSCRIPTIONS, {"appSerId": "as-1", "serviceId": service, "notifUri": notif_uri} | more
        )

    def send(self, subscription, text, **to):
        return self.create(f"{subscription}/message-deliveries", {"payload": b64(text)} | to)


class Vehicle:
    def __init__(self, server, token, ue_id=None, link=None, **options):
        self.ue_id = ue_id or unique("car")
        self.ids = count(1)
        self.pushed = []
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.socket = connect(
            f"{link or server.link}/link/v1",
            additional_headers=headers,
            proxy=None,
            **options,
        ).__enter__()

    def send(self, kind, **fields):
        self.socket.send(json.dumps({"type": kind, **fields}))

    def read(self, timeout=PATIENCE):
        return json.loads(self.socket.recv(timeout))

    def ask(self, kind, **fields):
        """Sends a frame and returns its answer. What the server pushes meanwhile is kept for `receive`."""
        frame_id = str(next(self.ids))
        self.send(kind, id=frame_id, **fields)
        while (frame := self.read()).get("id") != frame_id:
            self.pushed.append(frame)
        return frame

    def do(self, kind, **fields):
        answer = self.ask(kind, **fields)
        assert answer["type"] == "ack", answer
        return answer

    def register(self, *services, **fields):
        self.do("register", ueId=self.ue_id, serviceIds=list(services), **fields)
        return self

    def move(self, lat, lon):
        self.do("position", lat=lat, lon=lon)
        return self

    def park(self, lat, lon):
        """With a position that is about to grow stale, so that only this connection keeps it fresh."""
        eventually(lambda: "warning" not in self.do("position", lat=lat, lon=lon, time=from_now(-297)))
        return self

    def round_trip(self):
        """Changes nothing. Its earlier frames are stored by then, and what the link wrote before is here."""
        self.do("unsubscribe", geoId="never subscribed")
        return self

    def uplink(self, service, text, **fields):
        return self.ask("uplink", serviceId=service, payload=b64(text), **fields)

    def receive(self, ack=True):
        frame = self.pushed.pop(0) if self.pushed else self.read()
        if ack:
            self.send("ack", id=frame["id"])
        return frame

    def texts(self, number=1):
        return [base64.b64decode(self.receive()["payload"]).decode() for _ in range(number)]

    def close_code(self):
        try:
            while True:
                self.pushed.append(self.read())
        except ConnectionClosed as closed:
            return closed.rcvd.code if closed.rcvd else 1006

    def close(self):
        self.socket.close()


class Operator:
    """Uses the admin's forms. The tests in tests/console use a browser."""

    def __init__(self, server, username="operator", password=None):
        self.server = server
        self.http = server.http(follow_redirects=True)
        self.http.get("/admin/login/")
        page = self.post("login/", username=username, password=password or server.printed("Password"))
        assert "login" not in page.url.path

    def add_user(self, role):
        """Returns the new user's name and password."""
        name, password = unique(role), secrets.token_hex(12)
        [group] = self.server.rows("auth.Group", "pk", name=role)
        self.post("auth/user/add/", username=name, password1=password, password2=password, groups=group["pk"])
        return name, password

    def read(self, path, **query):
        """The text of a page's content."""
        response = self.http.get(f"/admin/{path}", params=query)
        assert response.status_code == 200, path
        content = response.text.partition('id="content"')[2]
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", content)).split())

    def post(self, path, files=None, **form):
        response = self.http.post(
            f"/admin/{path}",
            data={"csrfmiddlewaretoken": self.http.cookies["csrftoken"], **form},
            files=files,
        )
        assert response.status_code == 200, response.text
        return response

    def act(self, model, action, *pks, **form):
        return self.post(
            f"{model.lower().replace('.', '/')}/", action=action, _selected_action=pks, post="yes", **form
        )

    def revoke(self, model, uri):
        return self.act(model, "revoke", uri.rsplit("/", 1)[1])

    def set_group(self, group_id, members, client=""):
        existing = self.server.rows("devices.Group", "pk", group_id=group_id)
        path = f"devices/group/{existing[0]['pk']}/change/" if existing else "devices/group/add/"
        page = self.post(path, group_id=group_id, client=client, ue_ids="\r\n".join(members))
        assert page.url.path == "/admin/devices/group/", "the form was refused"
        return group_id
