from apps.core.clients.services import create_client, set_enabled
from apps.core.outbox import leases
from apps.core.outbox.models import Notification, State
from apps.core.outbox.services import Notice, notify
from apps.core.runtime.background.housekeeping import ago


def test_client_that_is_enabled_again_gets_the_reports_that_it_missed(db):
    client = create_client("app", "app")[0]
    uplink = Notice(client.pk, "http://127.0.0.1/", "uplink", "{}", ago(-600))
    notify(uplink, uplink._replace(kind="report", final=True))
    set_enabled(client, False)
    leases.exchange(leases.Round("worker", {}, set(), []))
    assert set(Notification.objects.values_list("state", flat=True)) == {State.CANCELLED}

    set_enabled(client, True)

    states = dict(Notification.objects.values_list("kind", "state"))
    assert states == {"uplink": State.CANCELLED, "report": State.PENDING}
