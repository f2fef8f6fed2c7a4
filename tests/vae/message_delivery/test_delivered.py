"""A sent uplink moves to a smaller table, and an operator loses nothing by it."""

import base64
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.contrib.auth.models import Permission
from django.db import connection, transaction
from django.forms import model_to_dict
from django.utils import timezone
from hypothesis import HealthCheck, example, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from apps.console.models import Sample
from apps.core.clients.services import create_client
from apps.core.devices.services import erasure
from apps.core.outbox import services as outbox
from apps.core.outbox import subscribers
from apps.core.outbox.models import Attempt, Notification, Receiver
from apps.core.runtime.adminkit import list_url, page_url
from apps.core.runtime.background import housekeeping
from apps.core.runtime.background.housekeeping import ago
from apps.vae.message_delivery import compaction, delivered
from apps.vae.message_delivery.models import DeliveredUplink, Subscription
from tests.support.waiting import eventually

on_postgres = pytest.mark.skipif(connection.vendor != "postgresql", reason="SQLite has one writer at a time.")


@pytest.fixture
def subscribed(db):
    Sample.objects.create(seconds=0)
    owner, _ = create_client("app", "app")
    return Subscription.objects.create(client=owner, data={"notifUri": "http://127.0.0.1/uplinks"})


@pytest.fixture
def sent(subscribed, monkeypatch):
    """Stores an uplink that was delivered two minutes ago."""

    def sent(ue_id="car", service="cam", payload="aGVsbG8=", more=(), count=1, **columns):
        monkeypatch.setattr(compaction, "_passed", None)
        body = {"resourceUri": subscribed.uri, "ueId": ue_id, "serviceId": service, "payload": payload}
        outbox.notify(*[subscribers.notice(subscribed, "uplink", body | dict(more), subject=ue_id)] * count)
        outcome = {"state": "sent", "ended_at": ago(120), "attempts": 1, "result": "HTTP 204 No Content"}
        Notification.objects.filter(ended_at=None).update(created_at=ago(121), **outcome | columns)
        return Notification.objects.latest("pk")

    return sent


def columns(notification):
    return model_to_dict(notification, exclude=["expires_at"])


texts = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=8) | st.text('"\\%s,:{é')
encoded = st.binary(max_size=80).map(lambda raw: base64.b64encode(raw).decode())


@hypothesis_settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    texts,
    texts,
    encoded | st.text("AQRg+/-=\n", max_size=8) | texts,
    st.dictionaries(texts, texts, max_size=2),
)
@example("car", "cam", "QR==", {})
@example("car", "cam", "Q===", {})
@example("car", "cam", "QQ==QQ==", {})
@example("car", 'a","payload":"QQ==', "QUJD", {})
@example("車", "é", "", {"geoId": "\0", "position": {"lat": 1e-7}})
def test_uplink_is_given_back_whole_or_stays(sent, ue_id, service, payload, more):
    with transaction.atomic():
        before = sent(ue_id, service, payload, more)

        moved = compaction.compact_uplinks()

        kept = [*map(delivered.as_notification, DeliveredUplink.objects.all()), *Notification.objects.all()]
        assert list(map(columns, kept)) == [columns(before)]
        if (ue_id + service).isalnum() and payload in ("", "QUJD"):
            assert moved
        transaction.set_rollback(True)


@pytest.mark.parametrize("raw", [b"", b"a", b"ab", b"abc", bytes(range(256)) * 40], ids=len)
def test_payload_is_kept_as_bytes_and_the_body_outlasts_a_new_api_root(sent, settings, raw):
    before = sent(payload=base64.b64encode(raw).decode(), more={"geoId": "A1"}, result="HTTP 200 OK")

    assert compaction.compact_uplinks() == 1

    settings.VAE_API_ROOT = "https://elsewhere.example"
    uplink = DeliveredUplink.objects.get()
    assert (bytes(uplink.payload), columns(delivered.as_notification(uplink))) == (raw, columns(before))


def test_only_sent_uplinks_move_and_not_in_their_first_minute(sent):
    others = [{"kind": "report"}, {"state": "failed"}, {"ended_at": ago(30)}, {"url": "http://127.0.0.1/b"}]
    staying = [sent(**each) for each in [*others, {"body": "<xml/>"}]]
    sent()

    assert compaction.compact_uplinks() == 1
    assert list(Notification.objects.order_by("pk")) == staying


def test_uplink_waits_until_the_dashboard_has_counted_it(sent):
    sent()
    Sample.objects.update(at=ago(180))
    assert compaction.compact_uplinks() == 0

    Sample.objects.update(at=timezone.now())
    assert compaction.compact_uplinks() == 1


def test_uplink_stays_if_its_receiver_would_be_purged_first(sent, settings):
    settings.VAE_RETENTION = settings.VAE_RETENTION_SUCCESS
    sent()
    Receiver.objects.update(used_at=ago(121))

    assert compaction.compact_uplinks() == 0


def test_rows_that_stay_do_not_hold_up_the_others_which_go_with_their_retention(sent, settings):
    sent(payload="QR==", count=housekeeping.BATCH + 1, ended_at=ago(130))
    sent(count=housekeeping.BATCH + 1)

    housekeeping.purge.run()
    assert DeliveredUplink.objects.count() == Notification.objects.count() == housekeeping.BATCH + 1

    settings.VAE_RETENTION_SUCCESS = 100
    housekeeping.purge.run()
    assert DeliveredUplink.objects.count() == Notification.objects.count() == 0


def test_uplink_of_an_ended_subscription_is_not_sent_again(sent):
    sent()
    compaction.compact_uplinks()
    Subscription.objects.update(ended_at=timezone.now())

    assert delivered.replay(DeliveredUplink.objects.all()) == 0
    assert (DeliveredUplink.objects.count(), Notification.objects.count()) == (1, 0)


def test_erasure_removes_its_uplinks_and_their_attempts(sent):
    Attempt.objects.create(notification=sent(), at=ago(121), result="HTTP 503")
    other = sent("other")
    compaction.compact_uplinks()

    erasure.erase("car")

    assert ([each.pk for each in DeliveredUplink.objects.all()], Attempt.objects.count()) == ([other.pk], 0)


@on_postgres
@pytest.mark.django_db(transaction=True)
def test_erasure_also_removes_what_is_being_moved(sent):
    sent()

    def erase():
        erasure.erase("car")
        connection.close()

    def is_waiting():
        with connection.cursor() as cursor:
            cursor.execute("SELECT 1 FROM pg_locks WHERE pg_backend_pid() = ANY(pg_blocking_pids(pid))")
            return cursor.fetchone()

    with ThreadPoolExecutor() as pool:
        with transaction.atomic():
            assert compaction.compact_uplinks() == 1
            erasing = pool.submit(erase)
            eventually(is_waiting)
        erasing.result()

    assert DeliveredUplink.objects.count() == Notification.objects.count() == 0


def test_rights_are_those_for_notifications(sent, client, django_user_model):
    uplink, user = sent(), django_user_model.objects.create(username="own role", is_staff=True)
    compaction.compact_uplinks()
    client.force_login(user)

    def outcome(right):
        user.user_permissions.add(Permission.objects.get(codename=right))
        status = client.get(page_url(DeliveredUplink, uplink.pk)).status_code
        client.post(
            list_url(DeliveredUplink), {"action": "replay", "_selected_action": uplink.pk, "post": "yes"}
        )
        return status, Notification.objects.count()

    assert outcome("view_subscription") == (403, 0)
    assert outcome("view_notification") == (200, 0)
    assert outcome("change_notification") == (200, 1)


def test_operator_finds_it_as_before(sent, subscribed, admin_client):
    uplink = sent(attempts=2)
    Attempt.objects.create(notification=uplink, at=ago(121), result="HTTP 503 Busy")
    compaction.compact_uplinks()
    page = page_url(DeliveredUplink, uplink.pk)

    def read(url):
        return admin_client.get(url, follow=True).text

    for term in ("car", str(uplink), subscribed.uri):
        trace = read(f"/admin/trace/?q={term}")
        assert all(each in trace for each in (page, "Attempt failed: HTTP 503 Busy", "delivered: HTTP 204"))
        assert list_url(DeliveredUplink, q=term) in read(list_url(Notification, q=term))
        assert str(uplink) in read(list_url(DeliveredUplink, q=term))
    assert str(uplink) in read(list_url(DeliveredUplink, receiver=uplink.receiver_id))
    assert str(uplink) in read(list_url(Attempt))
    assert uplink.url in b"".join(admin_client.get(f"{list_url(DeliveredUplink)}export/")).decode()
    for old_link in (page_url(Notification, uplink.pk), f"{list_url(Notification)}{uplink.pk}/replay/"):
        assert admin_client.get(old_link).url == page
    Receiver.objects.all().delete()
    assert all(each in read(page) for each in ("HTTP 503 Busy", "aGVsbG8=", "a receiver that was removed"))


@pytest.mark.any_mode
@pytest.mark.own_server(VAE_COMPACT_AFTER=0.1, VAE_PURGE_INTERVAL=0.3)
class TestLive:
    def test_it_is_sent_again_as_it_was(self, server, operator, callback, subscription, service, vehicle):
        vehicle.uplink(service, "once more")
        [row] = eventually(lambda: server.rows("message_delivery.DeliveredUplink", "pk"))

        operator.act("message_delivery.DeliveredUplink", "replay", row["pk"])

        callback.wait_for(2)
        first, second = callback.requests
        assert (second.headers["webhook-id"], second.body) == (first.headers["webhook-id"], first.body)
        assert sum(each["uplinks"] for each in server.rows("console.Sample", "uplinks")) == 1
