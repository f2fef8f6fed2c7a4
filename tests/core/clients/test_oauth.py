import json

import pytest
from oauthlib.oauth2 import BackendApplicationClient, InvalidClientError
from requests_oauthlib import OAuth2Session

from tests.support.parties import SUBSCRIPTIONS, unique
from tests.support.waiting import eventually


@pytest.fixture
def session(app, monkeypatch, closing):
    monkeypatch.setenv("OAUTHLIB_INSECURE_TRANSPORT", "1")
    session = closing(OAuth2Session(client=BackendApplicationClient(app.credentials["client_id"])))
    session.trust_env = False
    return session


@pytest.mark.parametrize("in_body", [False, True], ids=["basic", "form"])
@pytest.mark.parametrize("scope", [None, ["vae-message-delivery"]])
def test_client_library_gets_a_token_that_works(server, app, session, callback, in_body, scope):
    token = session.fetch_token(
        f"{server.api}/oauth2/token", include_client_id=in_body, scope=scope, **app.credentials
    )

    body = {"appSerId": "as-1", "serviceId": unique("service"), "notifUri": callback.uri}
    assert session.post(server.api + SUBSCRIPTIONS, json=body).status_code == 201
    assert (token["token_type"], token["expires_in"]) == ("Bearer", 3600)


@pytest.mark.parametrize("in_body", [False, True], ids=["basic", "form"])
def test_wrong_secret_is_refused(server, app, session, in_body):
    with pytest.raises(InvalidClientError):
        session.fetch_token(f"{server.api}/oauth2/token", include_client_id=in_body, client_secret="wrong")


def test_stored_values_are_no_credentials(server, app):
    client_id = app.credentials["client_id"]
    [application] = server.rows("oauth2_provider.Application", "client_secret", client_id=client_id)
    [token] = server.rows("clients.Token", "token", "token_checksum", application__client_id=client_id)

    assert app.credentials["client_secret"] not in application["client_secret"]
    assert app.token not in token.values()
    assert app.oauth("token", grant_type="client_credentials", **application).status_code == 401
    stolen = {"Authorization": f"Bearer {token['token_checksum']}"}
    assert app.http.get(f"{SUBSCRIPTIONS}/x", headers=stolen).status_code == 401


@pytest.mark.parametrize(
    ("form", "error"),
    [
        ({"grant_type": "password", "username": "operator", "password": "x"}, "unsupported_grant_type"),
        ({}, "invalid_request"),
        ({"grant_type": "client_credentials", "client_id": "a\0b"}, "invalid_client"),
        ({"grant_type": "client_credentials", "scope": "a\0b"}, "invalid_scope"),
    ],
)
def test_bad_token_request_gets_an_oauth_error(app, form, error):
    assert app.oauth("token", **form).json()["error"] == error


def test_token_request_in_json_is_told_the_format(app):
    with app.server.http() as http:
        response = http.post("/oauth2/token", json=app.credentials | {"grant_type": "client_credentials"})

    assert response.status_code == 400
    assert "x-www-form-urlencoded" in response.json()["error_description"]


def test_only_its_owner_can_revoke_a_token(app, new_client, subscription):
    second = {"Authorization": f"Bearer {app.new_token()}"}
    assert new_client("app").oauth("revoke", token=app.token).status_code == 200
    assert app.http.get(subscription).status_code == 200

    assert app.oauth("revoke", token=app.token).status_code == 200

    eventually(lambda: app.http.get(subscription).status_code == 401)
    assert app.http.get(subscription, headers=second).status_code == 200


def test_disabled_client_causes_no_traffic_until_it_is_enabled(
    app, new_client, operator, service, callback, subscription, vehicle, new_vehicle, assert_no_downlink
):
    absent = unique("car")
    app.send(subscription, "held", ueId=absent)

    operator.act("clients.Client", "disable", app.pk)

    eventually(lambda: app.http.get(subscription).status_code == 401)
    assert app.oauth("token", grant_type="client_credentials").status_code == 401
    assert vehicle.uplink(service, "unheard")["type"] == "error"
    assert_no_downlink(new_vehicle(absent), sender=new_client("app"))

    operator.act("clients.Client", "enable", app.pk)

    assert app.http.get(subscription, headers={"Authorization": f"Bearer {app.new_token()}"}).is_success
    vehicle.uplink(service, "heard")
    assert callback.texts(1) == ["heard"]


def test_addclient_json_prints_only_the_credentials(server):
    printed = json.loads(server.vae("addclient", unique("fleet"), "--role", "device", "--json"))

    assert printed.keys() == {"client_id", "client_secret"}
    with server.http() as http:
        assert http.post("/oauth2/token", data=printed | {"grant_type": "client_credentials"}).is_success


@pytest.mark.parametrize("flag", ["--ids", "--services"])
def test_addclient_does_not_take_an_empty_limit_for_none(server, flag):
    with pytest.raises(AssertionError, match="is empty"):
        server.vae("addclient", "careless", "--role", "app", flag, "")


def test_no_secret_reaches_the_log(server, app, callback, subscription, vehicle, fleet):
    app.send(subscription, "x", ueId=vehicle.ue_id)
    vehicle.receive()
    callback.wait_for(1)

    log = server.log.read_text()
    secrets = [app.token, fleet.token, app.credentials["client_secret"], app.signing_secret]
    assert [secret for secret in secrets if secret in log] == []
