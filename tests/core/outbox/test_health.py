"""When a receiver counts as failing, and what an expired notification says."""

import logging
import re

import pytest
from django.utils import timezone

from apps.console import dashboard
from apps.core.clients.services import create_client
from apps.core.outbox import health, leases, services, subscribers
from apps.core.outbox.http import Answer
from apps.core.outbox.leases import Round
from apps.core.outbox.models import Notification, Receiver, Redirect, State
from apps.core.outbox.outcomes import Outcome, outcome_of
from apps.core.runtime.adminkit import list_url, page_url
from apps.core.runtime.background.housekeeping import ago
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end
from apps.vae.message_delivery.models import Subscription

URI = "http://127.0.0.1:9/old"
CLOSED = "Cannot connect to 127.0.0.1:9: Connection refused"


@pytest.fixture
def subscribed(db):
    return Subscription.objects.create(client=create_client("app", "app")[0], data={"notifUri": URI})


@pytest.fixture
def shown(admin_client, settings):
    """The number of failing receivers, which every place must agree on."""
    settings.VAE_METRICS_TOKEN = "metrics"

    def shown():
        metrics = admin_client.get("/metrics", headers={"Authorization": "Bearer metrics"}).text
        [figure] = [each for each in dashboard.headline() if each.name == "Failing receivers"]
        [count] = {
            int(figure.value),
            len(dashboard.failing_receivers()),
            admin_client.get(figure.url).context["cl"].result_count,
            [each.state for each in admin_client.get(list_url(Receiver)).context["cl"].result_list].count(
                "failing"
            ),
            float(re.search(r"(?m)^vae_receivers_failing (.*)", metrics)[1]),
        }
        return count

    return shown


def queue(resource, count=1, subject="car"):
    services.notify(*[subscribers.notice(resource, "uplink", {}, subject=subject)] * count)


def attempt(answer):
    """One round of a worker, whose first request gets this status or network fault."""
    Notification.objects.update(retry_at=None)
    Receiver.objects.update(due_at=ago(1))
    [job, *_] = [
        job for lease in leases.exchange(Round("w", {}, set(), [])).values() if lease for job in lease.jobs
    ]
    outcome = (
        Outcome(job, answer, retry=True) if answer == CLOSED else outcome_of(job, Answer(answer, {}, b""))
    )
    leases.exchange(Round("w", {}, set(), [outcome], leaving=True))


def move(resource, uri):
    subscribers.save(resource, {"notifUri": uri})


def act(client, model, action, *rows):
    form = {"action": action, "_selected_action": [row.pk for row in rows], "post": "yes"}
    page = client.post(list_url(model), form, follow=True)
    return " ".join(" ".join(map(str, page.context["messages"])).split())


@pytest.mark.parametrize("answer", [503, 400, 404, CLOSED])
def test_one_fault_is_shown_until_the_next_success(subscribed, shown, answer):
    queue(subscribed, 2)
    assert shown() == 0

    attempt(answer)
    assert shown() == 1
    assert str(answer) in dashboard.failing_receivers()[0].note

    attempt(204)
    assert shown() == 0


@pytest.mark.parametrize("answer", [503, 400])
@pytest.mark.parametrize(
    "leave", [lambda each: end(each, EndReason.REVOKED), lambda each: move(each, f"{URI}2")]
)
def test_receiver_that_nothing_uses_is_not_failing(subscribed, shown, answer, leave):
    queue(subscribed)
    attempt(answer)
    assert shown() == 1

    leave(subscribed)

    assert shown() == 0


def test_absent_socket_fails_until_it_connects(subscribed, shown):
    subscribed.data["websockNotifConfig"] = {"websocketUri": "ws://127.0.0.1/"}
    queue(subscribed)
    Receiver.objects.update(due_at=ago(600))  # As an urgent row leaves it.
    Notification.objects.update(created_at=ago(-60))
    assert health.note_absent_sockets() == 0

    Notification.objects.update(created_at=ago(6), expires_at=ago(1))
    assert (health.note_absent_sockets(), health.note_absent_sockets()) == (1, 0)
    services.expire_notifications()
    assert (shown(), Notification.objects.get().result) == (1, health.NOT_CONNECTED)

    services.resume(subscribed.client_id, subscribers.socket_of(subscribed))
    assert shown() == 0


@pytest.mark.parametrize("by_worker", [False, True])
def test_all_that_expire_name_the_fault_in_one_log_line(subscribed, caplog, monkeypatch, by_worker):
    monkeypatch.setattr(health, "log_expired", health._ExpiryLog().write)
    monkeypatch.setattr(health.logger, "handlers", [caplog.handler])
    monkeypatch.setattr(health.logger, "propagate", False)
    caplog.set_level(logging.WARNING)
    queue(subscribed, 5)
    attempt(503)

    for _ in range(2):
        Notification.objects.update(expires_at=ago(1), retry_at=None)
        Receiver.objects.update(due_at=ago(1))
        leases.exchange(Round("w", {}, set(), [])) if by_worker else services.expire_notifications()
        assert set(Notification.objects.values_list("state", "result")) == {
            ("expired", "HTTP 503 Service Unavailable")
        }
        queue(subscribed)

    [line] = caplog.messages
    assert re.fullmatch(r"Notifications expired: 5 for receiver \d+ of client \d+: HTTP 503.*", line)


def test_fault_that_ended_before_it_is_not_blamed(subscribed):
    queue(subscribed)
    attempt(503)
    attempt(204)
    queue(subscribed)
    Notification.objects.update(expires_at=ago(1))

    services.expire_notifications()

    assert Notification.objects.get(state=State.EXPIRED).result == ""


@pytest.mark.parametrize("path", ["b", "bc", "bcb", "ba", "bac"])
@pytest.mark.parametrize("chosen", ["first", "last"])
def test_replay_goes_to_the_present_uri(subscribed, admin_client, path, chosen):
    uris = {"a": URI, "b": f"{URI}/b", "c": f"{URI}/c"}
    other = Subscription.objects.create(client=subscribed.client, data={"notifUri": URI})
    queue(subscribed)
    queue(other)
    services.finish(Notification.objects.all(), State.FAILED)
    for step in path:
        move(subscribed, uris[step])

    receiver = Receiver.objects.get(url=URI if chosen == "first" else uris[path[-1]])
    act(admin_client, Receiver, "replay_failures", receiver)

    row = Notification.objects.get(resource=subscribed)
    assert (row.state, row.url, row.receiver.url) == ("pending", uris[path[-1]], uris[path[-1]])
    assert Notification.objects.get(resource=other).url == URI


def test_redirects_are_purged_after_their_notifications(subscribed, settings):
    move(subscribed, f"{URI}2")
    Redirect.objects.update(at=ago(settings.VAE_RETENTION))
    assert services.purge_redirects() == 0
    Redirect.objects.update(at=ago(3 * settings.VAE_RETENTION))
    assert services.purge_redirects() == 1


def test_send_again_asks_first_and_says_what_it_leaves_out(subscribed, admin_client):
    queue(subscribed, 2)
    attempt(400)
    failed, waiting = Notification.objects.order_by("pk")
    form = {"action": "replay", "_selected_action": [failed.pk, waiting.pk]}

    question = admin_client.post(list_url(Notification), form).text

    assert "Send again: 1 notification?" in question
    assert Notification.objects.get(pk=failed.pk).state == "failed"
    outcome = act(admin_client, Notification, "replay", failed, waiting)
    assert outcome == "Queued 1 again. Left out 1: it is still waiting."


def test_action_that_can_do_nothing_gives_the_reason(subscribed, admin_client):
    queue(subscribed)
    attempt(400)
    end(subscribed, EndReason.REVOKED)
    row, ended = Notification.objects.get(), "Left out 1: its resource has ended."

    assert act(admin_client, Notification, "replay", row) == f"Nothing was sent again. {ended}"
    assert act(admin_client, Notification, "cancel", row) == "Nothing to cancel: it has already ended."
    assert f"Nothing was queued. {ended}" in act(admin_client, Receiver, "replay_failures", row.receiver)
    revoked = "No test notification was sent. Left out 1: it was revoked."
    assert act(admin_client, Subscription, "send_test_notification", subscribed) == revoked
    assert revoked in admin_client.get(f"{list_url(Subscription)}{subscribed.pk}/test/", follow=True).text


def test_notification_that_had_no_room_has_a_page(subscribed, admin_client):
    notice = subscribers.notice(subscribed, "uplink", {})
    services.have_room([notice])
    services.notify_some([], [notice])
    row = Notification.objects.get(ended_at__lte=timezone.now())

    page = admin_client.get(page_url(Notification, row.pk)).text

    assert services.NO_ROOM in page
    assert "It was not kept." in page
    assert "its body was not kept" in act(admin_client, Notification, "replay", row)
