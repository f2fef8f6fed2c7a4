from datetime import UTC, datetime

import pytest

from tests.support.parties import SUBSCRIPTIONS
from tests.support.waiting import eventually


@pytest.mark.parametrize("path", ["/nothing", f"{SUBSCRIPTIONS}/", "/vae-message-delivery/v2/subscriptions"])
def test_unknown_path_gets_problem_details(app, path):
    response = app.http.post(path, json={})

    assert (response.status_code, response.json()["cause"]) == (404, "RESOURCE_URI_STRUCTURE_NOT_FOUND")


def test_every_fault_of_a_body_is_named_at_once(app):
    response = app.http.post(SUBSCRIPTIONS, json={"appSerId": 5, "websockNotifConfig": {"websocketUri": 1}})

    assert {param["param"]: param["reason"] for param in response.json()["invalidParams"]} == {
        "/appSerId": "must be a string",
        "/serviceId": "is required",
        "/notifUri": "is required",
        "/websockNotifConfig/websocketUri": "must be a string",
    }


def test_client_over_its_rate_gets_429_and_others_do_not(app, new_client, operator, subscription):
    other = new_client("app")
    operator.post(f"clients/client/{app.pk}/change/", name=app.name, role="app", rate_limit=1)

    refused = eventually(lambda: (response := app.http.get(subscription)).status_code == 429 and response)

    assert refused.headers["retry-after"] == "1"
    assert other.http.get(subscription).status_code == 404
    eventually(lambda: app.http.get(subscription).status_code == 200)


@pytest.mark.own_server(VAE_MAX_LIFETIME=3600, VAE_MAX_PAYLOAD=4, VAE_HOLD=1, VAE_MAX_IDENTIFIER=20)
class TestOperatorsLimits:
    def test_response_shows_the_longest_lifetime(self, app, subscription):
        delivery = app.send(subscription, "x", ueId="car-7", duration="2099-01-01T00:00:00Z")

        granted = datetime.fromisoformat(app.http.get(delivery).json()["duration"])
        assert 3000 < (granted - datetime.now(UTC)).total_seconds() <= 3600

    def test_delivery_without_a_duration_is_held_for_the_default_time(self, app, callback, subscription):
        created = app.http.post(f"{subscription}/message-deliveries", json={"ueId": "car-7", "payload": ""})

        assert callback.wait_for(1) == ["FAIL"]
        assert datetime.fromisoformat(created.json()["duration"]) < datetime.now(UTC)
        assert app.http.get(created.headers["location"]).status_code == 404

    def test_resource_without_a_duration_gets_the_longest_lifetime(self, app, configure):
        granted = datetime.fromisoformat(app.http.get(configure("leader")[1]).json()["duration"])

        assert 3000 < (granted - datetime.now(UTC)).total_seconds() <= 3600

    def test_refusal_states_the_limits(self, app, subscription):
        body = {"ueId": "x" * 21, "payload": "AQIDBAU="}

        detail = app.http.post(f"{subscription}/message-deliveries", json=body).json()["detail"]

        assert detail == "/ueId must have 1 to 20 characters; /payload has 5 bytes, more than the limit of 4"
