import re

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.parties import Operator, unique
from tests.support.waiting import eventually


def shown(page):
    return dict(re.findall(r"<dt>(\w+)</dt><dd>([^<]+)</dd>", page.text))


def status_for(client, secret):
    return client.oauth("token", grant_type="client_credentials", client_secret=secret).status_code


def test_new_client_shows_its_secret_once_and_has_its_limits(server, operator):
    name = unique("fleet")
    page = operator.post("clients/client/add/", name=name, role="device", ids="bus-*", rate_limit=7)
    credentials = shown(page)

    assert "no-store" in page.headers["cache-control"]
    with server.http() as http:
        assert http.post("/oauth2/token", data=credentials | {"grant_type": "client_credentials"}).is_success
    [row] = server.rows("clients.Client", "pk", name=name, role="device", ids=["bus-*"], rate_limit=7)
    assert credentials["client_secret"] not in operator.read(f"clients/client/{row['pk']}/change/")


def test_earlier_client_secret_holds_only_for_the_overlap(operator, app):
    first = app.credentials["client_secret"]

    second = shown(operator.act("clients.Client", "rotate_secret", app.pk, hours=1))["client_secret"]
    assert [status_for(app, secret) for secret in (first, second, "wrong")] == [200, 200, 401]

    third = shown(operator.act("clients.Client", "rotate_secret", app.pk, hours=0))["client_secret"]
    assert [status_for(app, secret) for secret in (first, second, third)] == [401, 401, 200]


def test_notifications_carry_both_signatures_during_the_overlap(operator, app, callback, subscription):
    def rotate_and_test(hours):
        page = operator.act("clients.Client", "rotate_signing_secret", app.pk, hours=hours)
        before = len(callback.requests)
        operator.act("message_delivery.Subscription", "send_test_notification", subscription[-36:])
        request = callback.wait_for_requests(before + 1)[-1]
        return shown(page)["signing_secret"], (request.raw, dict(request.headers))

    second, request = rotate_and_test(1)
    for secret in (app.signing_secret, second):
        assert Webhook(secret).verify(*request) == {"subscription": subscription}

    third, request = rotate_and_test(0)
    assert Webhook(third).verify(*request)
    with pytest.raises(WebhookVerificationError):
        Webhook(second).verify(*request)


def test_all_of_a_receivers_failures_are_replayed_in_order(
    server, operator, app, service, callback, subscription, vehicle
):
    callback.script(400, 204, 410)
    for text in "abc":
        vehicle.uplink(service, text)
    eventually(lambda: len(server.rows("outbox.Notification", "pk", client=app.pk, state="failed")) == 2)
    [receiver] = server.rows("outbox.Receiver", "pk", client=app.pk)
    colleague = Operator(server, *operator.add_user("Operator"))

    page = colleague.act("outbox.Receiver", "replay_failures", receiver["pk"], reason="mended")

    assert "Queued 2 again" in page.text
    assert callback.texts(3) == ["b", "a", "c"]
    assert "Replay failures: mended" in operator.read("admin/logentry/", q=receiver["pk"])
    assert colleague.http.get("/admin/auth/user/").status_code == 403


def test_sixth_login_is_refused_even_with_the_right_password(server, operator):
    name, password = operator.add_user("Viewer")

    with server.http() as http:
        http.get("/admin/login/")
        form = {"csrfmiddlewaretoken": http.cookies["csrftoken"], "username": name}
        answers = [
            http.post("/admin/login/", data=form | {"password": each}) for each in [*"12345", password]
        ]

    assert [answer.status_code for answer in answers] == [200] * 4 + [429] * 2
    assert "15 minutes" in answers[-1].text
    assert operator.http.get("/admin/").url.path == "/admin/"


@pytest.mark.parametrize("path", ["figures.json", "map/vehicles.json", "trace/", "devices/device/export/"])
def test_pages_need_a_login_and_a_role(client, django_user_model, path):
    assert client.get(f"/admin/{path}").status_code == 302
    client.force_login(django_user_model.objects.create(username="new", is_staff=True))

    response = client.get(f"/admin/{path}")

    assert response.status_code == 403
    assert "script-src 'self' 'unsafe-eval';" in response["Content-Security-Policy"]


def test_stranger_cannot_upload_a_large_body(client, db):
    assert client.post("/admin/geo/area/upload/", b"x" * (2**20 + 1), "text/plain").status_code == 413
