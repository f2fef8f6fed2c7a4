import pytest

from apps.core.runtime import housekeeping, services
from apps.core.runtime.models import Change
from tests.support.parties import from_now
from tests.support.waiting import eventually


def test_purge_works_in_bounded_batches_and_spares_what_is_recent(db):
    Change.objects.bulk_create(Change(topic="areas", at=housekeeping.ago(7200)) for _ in range(1200))
    recent = Change.objects.create(topic="areas")

    assert services.purge_changes() == housekeeping.BATCH
    assert housekeeping.purge.run() == 1200 - housekeeping.BATCH
    assert list(Change.objects.all()) == [recent]


def test_failing_step_does_not_stop_the_others(caplog):
    chore = housekeeping.Chore(budget=5)
    chore.step(lambda: 1 // 0)
    chore.step(lambda: 3)

    assert chore.run() == 3
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.own_server(VAE_RETENTION=1, VAE_PURGE_INTERVAL=0.5, VAE_TOKEN_LIFETIME=5)
class TestBeat:
    def test_what_has_ended_goes_and_what_lives_stays(
        self, server, app, service, callback, subscription, vehicle
    ):
        deleted = app.subscribe("other", callback.uri)
        app.send(deleted, "goes with its subscription", ueId="absent")
        app.send(subscription, "expires", ueId=vehicle.ue_id, duration=from_now(2))
        app.send(subscription, "is still held", ueId="absent")
        vehicle.receive()
        app.http.delete(deleted)
        assert sorted(callback.wait_for(2)) == ["FAIL", "SUCCESS"]

        for model in ("outbox.Notification", "outbox.Receiver", "devices.Receipt", "clients.Token"):
            eventually(lambda model=model: not server.rows(model, "pk"))
        eventually(
            lambda: len(server.rows("sbi.Resource", "pk") + server.rows("devices.Delivery", "pk")) == 2
        )

        assert server.rows("devices.Delivery", "held", "resource") == [
            {"held": True, "resource": subscription.rsplit("/", 1)[1]}
        ]
        assert app.http.get(subscription).status_code == 401
        assert vehicle.uplink(service, "the connection outlives its token")["type"] == "ack"
