"""What the console says of a remote system, and its Test action."""

import pytest

from apps.console import dashboard
from apps.core.outbox import remotes
from apps.core.outbox.http import Answer
from apps.core.outbox.models import Remote
from apps.core.runtime.adminkit import list_url, page_url
from apps.core.runtime.background.housekeeping import ago

pytestmark = pytest.mark.any_mode


@pytest.fixture
def remote(db, callback):
    return Remote.objects.create(name="nrm", kind="nrm", api_root=callback.root)


@pytest.fixture
def probed(admin_client, remote):
    def probed():
        form = {"action": "test", "_selected_action": remote.pk, "post": "yes"}
        [message] = admin_client.post(list_url(Remote), form, follow=True).context["messages"]
        remote.refresh_from_db()
        return remote.health, str(message)

    return probed


@pytest.mark.parametrize(
    ("method", "status", "body", "fault"),
    [
        ("POST", 201, b"", ""),
        ("POST", 400, b'{"detail": "car-1 is odd"}', "HTTP 400 Bad Request"),
        ("POST", 403, b'{"cause": "NOT_ALLOWED"}', "HTTP 403 Forbidden (NOT_ALLOWED)"),
        ("POST", 404, b"<html>", "HTTP 404 Not Found. Check its API root"),
        ("POST", 404, b'{"cause": "USER_NOT_FOUND"}', ""),
        ("GET", 404, b'{"status": 404}', ""),
        ("GET", 404, b'{"cause": "INVALID_API"}', "HTTP 404 Not Found (INVALID_API). Check its API root"),
        ("DELETE", 404, b"", ""),
    ],
)
def test_which_answers_are_faults(method, status, body, fault):
    assert remotes.fault_in(method, Answer(status, {}, body)) == fault


@pytest.mark.parametrize(
    ("status", "state", "words"),
    [
        (200, "healthy", "has the API"),
        (405, "healthy", "has the API"),
        (400, "failing", "HTTP 400"),
        (403, "failing", "HTTP 403"),
        (404, "failing", "Check its API root"),
    ],
)
def test_test_stores_what_it_finds(probed, callback, status, state, words):
    callback.script(status)

    found, message = probed()

    assert (found, words in message) == (state, True)
    assert [(each.method, each.path) for each in callback.requests] == [
        ("GET", "/ss-nra/v1/unicast-subscriptions")
    ]


def test_test_cannot_clear_the_refusal_of_a_real_call(probed, remote, callback):
    remotes.store_health(remote, "HTTP 403 Forbidden")
    callback.script(405)

    state, message = probed()

    assert (state, "last real call got HTTP 403" in message) == ("failing", True)


def test_test_names_a_closed_port(probed, callback):
    callback.close()

    state, message = probed()

    assert (state, "Cannot connect" in message) == ("failing", True)


def test_health_has_an_age_and_ends_with_its_address(admin_client, remote):
    Remote.objects.update(called_at=ago(3 * 3600))
    before, remote = Remote.objects.get(), Remote.objects.get()
    remote.name = "renamed"
    remote.save()
    assert [(each.value, "3 h ago" in each.note) for each in dashboard.remotes()] == [("healthy", True)]
    assert all(
        "3 h ago" in admin_client.get(url).text for url in (list_url(Remote), page_url(Remote, remote.pk))
    )

    remote.api_root += "/new"
    remote.save()
    remotes.store_health(before, "")  # A late answer from the old address.

    assert Remote.objects.get().health == "not called yet"


@pytest.mark.parametrize("kind", ["vae-peer", "msg-peer"])
def test_test_tells_a_real_servers_root_from_a_wrong_one(probed, server, new_client, kind):
    login = {name: value for name, value in new_client("peer").credentials.items() if "client_" in name}
    Remote.objects.update(kind=kind, api_root=server.api, token_url=f"{server.api}/oauth2/token", **login)
    assert probed() == ("healthy", "nrm answers, and has the API.")

    Remote.objects.update(api_root=f"{server.api}/wrong")
    assert "Check its API root" in probed()[1]
