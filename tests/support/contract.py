"""The contract that every API inherits. Its responses are also validated as they arrive (see official.py)."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest
from websockets.exceptions import InvalidStatus

from tests.support.listener import WEBSOCKET
from tests.support.markers import all_requests
from tests.support.parties import unique
from tests.support.waiting import ONE_STEP, eventually, wait_until

JSON = {"Content-Type": "application/json"}
WRONG_TYPES = {
    str: [5, True, ["x"], {}],
    bool: ["true", 1],
    int: ["5", True, 1.5],
    dict: ["x", []],
    list: ["x", {}],
}


def another(body):
    """A body for a second resource beside the first."""
    return body | ({"groupId": unique("group")} if "leaderId" in body else {})


def params(response):
    return [invalid["param"] for invalid in response.json()["invalidParams"]]


class RequestContract:
    """A POST. A subclass gives the fixtures `collection`, its URI, and `body`, with every attribute."""

    success = 201
    required = ()

    def answer_to(self, body):
        return body

    @pytest.mark.any_mode
    def test_missing_attribute_is_named(self, app, collection, body):
        for name in self.required:
            response = app.http.post(collection, json={key: body[key] for key in body if key != name})
            assert (response.status_code, response.json()["cause"]) == (400, "MANDATORY_IE_MISSING")
            assert params(response) == [f"/{name}"]

    @pytest.mark.any_mode
    def test_wrong_type_is_named(self, app, collection, body):
        for name, value in body.items():
            for wrong in [None, *WRONG_TYPES[type(value)]]:
                response = app.http.post(collection, json=body | {name: wrong})
                assert (response.status_code, response.json()["cause"]) == (400, "INVALID_MSG_FORMAT")
                assert params(response) == [f"/{name}"]

    def test_unknown_attribute_is_ignored(self, app, collection, body):
        response = app.http.post(collection, json=body | {"fromRelease25": [None], "secCred": "hunter2"})

        assert (response.status_code, response.content and response.json()) == (
            self.success,
            self.answer_to(body),
        )

    @pytest.mark.parametrize(
        "raw",
        [
            b"",
            b"{",
            b"[]",
            b"null",
            b'"x"',
            b"\xff\xfe{\0}\0",
            b'{"a": NaN}',
            b'{"a": "\\ud800"}',
            b"[" * 99_999,
        ],
        ids=lambda raw: repr(raw[:16]),
    )
    @pytest.mark.any_mode
    def test_body_that_is_no_json_object_is_400(self, app, collection, raw):
        response = app.http.post(collection, content=raw, headers=JSON)

        assert (response.status_code, response.json()["cause"]) == (400, "INVALID_MSG_FORMAT")

    def test_nesting_is_limited_to_32_levels(self, app, collection, body):
        deepest = json.loads("[" * 31 + "]" * 31)

        assert "32" in app.http.post(collection, json=body | {"x": [deepest]}).json()["detail"]
        assert app.http.post(collection, json=body | {"x": deepest}).status_code == self.success

    @pytest.mark.any_mode
    def test_body_without_a_length_is_read(self, app, collection, body):
        raw = b"\xef\xbb\xbf" + json.dumps(body).encode()

        assert (
            app.http.post(collection, content=iter([raw[:9], raw[9:]]), headers=JSON).status_code
            == self.success
        )

    @pytest.mark.parametrize("chunked", [False, True])
    @pytest.mark.any_mode
    def test_body_over_the_limit_is_413(self, app, collection, body, chunked):
        raw = json.dumps(body).encode().ljust(1024 * 1024 + 1)

        assert (
            app.http.post(collection, content=iter([raw]) if chunked else raw, headers=JSON).status_code
            == 413
        )
        assert app.http.post(collection, content=raw[:-1], headers=JSON).status_code == self.success


class OperationContract(RequestContract):
    """A POST that creates no resource. The fixture `app` is a client that may call it."""

    success = 200
    other_role = None

    @pytest.mark.any_mode
    def test_accept_of_problems_alone_suits_an_answer_without_a_body(self, app, collection, body):
        response = app.http.post(collection, json=body, headers={"Accept": "application/problem+json"})

        assert response.status_code == (204 if self.success == 204 else 406)

    def test_it_needs_a_token_the_role_and_json(self, app, new_client, collection, body):
        assert (
            app.http.post(collection, json=body, headers={"Authorization": "Bearer wrong"}).status_code == 401
        )
        assert new_client(self.other_role).http.post(collection, json=body).status_code == 403
        assert app.http.post(collection, content=json.dumps(body)).status_code == 415
        assert app.http.post(collection, json=body, headers={"Accept": "text/html"}).status_code == 406
        assert app.http.get(collection).status_code == 405


class ResourceContract(RequestContract):
    model = None  # As in the admin.
    added_by_get = {}
    rights = ()  # The flags of `addclient` that it needs.
    tidies = False  # While it lives, a worker reviews it each second.

    @pytest.fixture
    def app(self, new_client):
        app, made = new_client("app", *self.rights), []
        app.http.event_hooks["response"].append(
            lambda response: made.append(response.headers.get("location"))
        )
        yield app
        for uri in filter(None, made) if self.tidies else ():
            app.http.delete(uri)

    @pytest.fixture
    def uri(self, app, collection, body):
        return app.create(collection, body)

    def test_created_resource_can_be_read_and_deleted(self, server, app, collection, body):
        created = app.http.post(collection, json=body, headers={"Host": "evil.example"})

        uri = created.headers["location"]
        assert created.status_code == 201
        assert uri.rpartition("/")[0] == server.api + collection.removeprefix(server.api)
        assert (created.json(), app.http.get(uri).json()) == (self.answer_to(body), body | self.added_by_get)
        assert app.http.head(uri).status_code == 200
        assert app.http.delete(uri).status_code == 204
        assert app.http.get(uri).status_code == app.http.delete(uri).status_code == 404

    @pytest.mark.parametrize("authorization", ["", "Bearer", "Bearer wrong", "Basic YTpi"])
    def test_no_valid_token_is_401(self, app, collection, body, uri, authorization):
        headers = {"Authorization": authorization}
        for response in (
            app.http.post(collection, json=body, headers=headers),
            app.http.get(uri, headers=headers),
            app.http.delete(uri, headers=headers),
        ):
            assert response.status_code == 401
            assert response.headers["www-authenticate"].startswith("Bearer")
        assert app.http.get(uri).status_code == 200

    def test_another_role_is_403(self, fleet, collection, body, uri):
        assert fleet.http.post(collection, json=body).status_code == 403
        assert fleet.http.get(uri).status_code == fleet.http.delete(uri).status_code == 403

    def test_service_outside_the_clients_list_is_403(self, app, operator, collection, body):
        if "serviceId" not in body:
            pytest.skip("the resource names no service")
        operator.post(f"clients/client/{app.pk}/change/", name=app.name, role="app", services="another")

        refused = eventually(lambda: (r := app.http.post(collection, json=body)).status_code == 403 and r)

        assert params(refused) == ["/serviceId"]

    def test_another_client_sees_404(self, app, new_client, uri):
        other = new_client("app", *self.rights)

        assert other.http.get(uri).json() == other.http.get(uri[:-4] + "0000").json()
        assert other.http.get(uri).status_code == other.http.delete(uri).status_code == 404
        assert app.http.get(uri).status_code == 200

    @pytest.mark.parametrize("name", ["nothing", "0b9f6c1e-5d0a-4c57-9a4e-2f6d3b8a7c10", "%00", "%C3%A9%27"])
    def test_unknown_id_is_404(self, app, collection, name):
        assert app.http.get(f"{collection}/{name}").status_code == 404

    def test_revoked_in_the_admin_it_is_404(self, server, app, operator, uri):
        page = operator.http.get(f"/admin/{self.model.lower().replace('.', '/')}/", params={"q": uri})
        [pk] = set(re.findall(r'name="_selected_action" value="([^"]+)"', page.text))

        operator.act(self.model, "revoke", pk)

        assert app.http.get(uri).status_code == 404
        assert server.rows(self.model, "end_reason", pk=pk) == [{"end_reason": "revoked"}]

    @pytest.mark.any_mode
    def test_other_media_types_are_415_and_406(self, app, collection, body, uri):
        for media_type in ("text/plain", "application/x-www-form-urlencoded", ""):
            response = app.http.post(
                collection, content=json.dumps(body), headers={"Content-Type": media_type}
            )
            assert response.status_code == 415
        assert app.http.get(uri, headers={"Accept": "application/xml"}).status_code == 406
        assert app.http.get(uri, headers={"Accept": "application/json;q=0"}).status_code == 406
        assert app.http.get(uri, headers={"Accept": "text/html, application/*;q=0.5"}).status_code == 200

    @pytest.mark.any_mode
    def test_other_methods_are_405(self, app, collection, uri):
        on_collection, on_resource = app.http.get(collection), app.http.post(uri, json={})

        assert (on_collection.status_code, on_collection.headers["allow"]) == (405, "POST")
        assert on_resource.status_code == 405
        assert {"GET", "DELETE"} <= set(on_resource.headers["allow"].split(", "))


class EditContract:
    """PUT, and merge patch if it has a `patch`. Subclasses give the fixture `change`: other attributes."""

    has_patch = False

    def test_put_replaces_it(self, app, new_client, uri, body, change):
        other = new_client("app", *self.rights)
        optional = body.keys() - {*self.required, *change, "suppFeat", "vruZoneId", "areaOfInterest"}
        dropped = optional - {"ueId", "groupId", "serviceId"}
        wanted = {name: value for name, value in body.items() if name not in dropped} | change

        assert other.http.put(uri, json=wanted).status_code == 404
        assert app.http.put(uri, json=wanted).json() == app.http.get(uri).json() == wanted

    def test_bad_put_changes_nothing(self, app, uri, body, change):
        [name] = change
        response = app.http.put(uri, json=body | {name: 5})

        assert (response.status_code, params(response)) == (400, [f"/{name}"])
        assert app.http.get(uri).json() == body

    def test_patch_merges_or_is_405(self, app, uri, body, change):
        response = app.patch(uri, change)

        if self.has_patch:
            assert response.json() == app.http.get(uri).json() == body | change
            assert app.http.patch(uri, json=change).status_code == 415
            assert app.patch(uri, dict.fromkeys(change)).status_code == 400
        else:
            assert response.status_code == 405


class ExpiryContract:
    """For a resource that expires."""

    expiry = "duration"

    def test_it_is_404_from_its_expiry_on(self, app, collection, body):
        expiry = datetime.now(UTC) + timedelta(seconds=ONE_STEP)
        uri = app.create(collection, body | {self.expiry: expiry.isoformat()})
        early = app.http.get(uri).status_code
        assert early == 200 or datetime.now(UTC) > expiry

        wait_until(expiry.isoformat())

        assert app.http.get(uri).status_code == app.http.delete(uri).status_code == 404

    def test_duration_is_written_in_utc_milliseconds(self, app, collection, body):
        response = app.http.post(collection, json=body | {self.expiry: "2099-01-01t02:00:00.123456789+02:00"})

        assert app.http.get(response.headers["location"]).json()[self.expiry] == "2099-01-01T00:00:00.123Z"

    @pytest.mark.parametrize(
        ("duration", "reason"),
        [("2020-01-01T00:00:00Z", "past"), ("2099-01-01T00:00:00", "offset"), ("PT5M", "RFC 3339")],
    )
    @pytest.mark.any_mode
    def test_unusable_duration_is_400(self, app, collection, body, duration, reason):
        response = app.http.post(collection, json=body | {self.expiry: duration})

        assert params(response) == [f"/{self.expiry}"]
        assert reason in response.json()["detail"]


class NotifyingContract:
    """For a resource with a `notifUri` and the features of TS 29.122 clause 5.2.5."""

    @pytest.mark.parametrize(
        ("offered", "agreed"),
        [("", "0"), ("0", "0"), ("1", "1"), ("fFfC", "0"), ("0D", "1"), ("F", "3"), ("2", "0"), ("E", "0")],
    )
    @pytest.mark.any_mode
    def test_features_are_those_of_both_sides(self, app, collection, body, offered, agreed):
        assert app.http.post(collection, json=body | {"suppFeat": offered}).json()["suppFeat"] == agreed

    def test_test_notification_needs_the_request_and_the_feature(
        self, server, app, collection, body, new_receiver
    ):
        receiver = new_receiver()
        uris = [
            app.create(collection, another(body) | {"notifUri": receiver.uri} | wish)
            for wish in (
                {"requestTestNotification": True, "suppFeat": "0"},
                {"requestTestNotification": False, "suppFeat": "1"},
                {"requestTestNotification": True, "suppFeat": "1"},
            )
        ]

        bodies = [request.body for request in all_requests(server, receiver)]

        assert [body for body in bodies if "subscription" in body] == [{"subscription": uris[2]}]

    @pytest.mark.parametrize(
        "notif_uri", ["", "/notify", "file:///etc/passwd", "http://127.0.0.1/a b", "http://[::1"]
    )
    @pytest.mark.any_mode
    def test_unusable_notif_uri_is_400(self, app, collection, body, notif_uri):
        response = app.http.post(collection, json=body | {"notifUri": notif_uri})

        assert (params(response), response.json()["cause"]) == (["/notifUri"], "MANDATORY_IE_INCORRECT")

    @pytest.mark.parametrize("offered", ["1", "2"])
    @pytest.mark.any_mode
    def test_websocket_needs_both_features(self, app, collection, body, offered):
        wish = {"websockNotifConfig": {"requestWebsocketUri": True, "websocketUri": "ws://mine/"}}

        answer = app.http.post(collection, json=body | wish | {"suppFeat": offered}).json()

        assert answer["notifUri"] == body["notifUri"]
        assert "websockNotifConfig" not in answer

    def test_websocket_gets_the_test_notification_and_ends_with_the_resource(
        self, server, app, new_client, collection, body, listen
    ):
        created = app.http.post(collection, json=body | WEBSOCKET | {"requestTestNotification": True})
        uri, config = created.headers["location"], created.json()["websockNotifConfig"]
        assert config["requestWebsocketUri"] is True
        assert config["websocketUri"].startswith(server.link)
        for token, status in (("", 401), ("wrong", 401), (new_client("app").token, 404)):
            with pytest.raises(InvalidStatus, match=str(status)):
                listen(uri, token)

        socket = listen(uri)

        assert socket.receive().body == {"subscription": uri}
        app.http.delete(uri)
        assert socket.close_code() == 4404
