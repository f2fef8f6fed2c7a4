"""The causes that Trace gives for a delivery, while it is held and after its end. No server runs."""

from datetime import timedelta

import pytest
from django.contrib.admin.models import LogEntry
from django.db import connection
from django.db.models import F
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.console import services as figures
from apps.console.models import Sample
from apps.console.trace.search import search
from apps.core.clients.services import create_client, set_enabled
from apps.core.devices.models import Cause, Delivery, Device, Group, Miss
from apps.core.devices.services import causes, deliveries, erasure, groups, inbox
from apps.core.devices.services.deliveries import Answer
from apps.core.geo import quadkeys
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox import services as outbox
from apps.core.outbox.models import Notification, Receiver, State
from apps.core.runtime.database.tail import Tail
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end
from apps.vae.message_delivery import compaction, delivered, uplink_ids, uplinks
from apps.vae.message_delivery.models import DeliveredUplink, DownlinkMessageDelivery, Subscription, UplinkId

pytestmark = [pytest.mark.django_db, pytest.mark.any_mode]
MUNICH, HOBART = {"lat": 48.16, "lon": 11.56}, {"lat": -42.9, "lon": 147.3}


class Road:
    def __init__(self):
        self.client, _ = create_client("app", "app")
        self.subscription = Subscription.objects.create(
            client=self.client, service_id="36", data={"notifUri": "http://127.0.0.1:9/"}
        )

    def car(self, ue_id, **columns):
        """One that is reached over HTTP, so that it needs no link to be online."""
        now = timezone.now()
        usual = {"service_ids": ["36"], "route": "v1ae", "seen_at": now, "position_at": now}
        return Device.objects.create(ue_id=ue_id, client=self.client, **usual | columns)

    def group(self, name, *members, **columns):
        groups.set_members(group := Group.objects.create(group_id=name, **columns), members)
        return group

    def send(self, address, geo_id="", service_id="36"):
        geo_id = address.removeprefix("geo:") if address.startswith("geo:") else geo_id
        columns = {"address": address, "geo_id": geo_id, "service_id": service_id}
        draft = deliveries.draft(DownlinkMessageDelivery, self.subscription, {"type": "downlink"}, **columns)
        deliveries.hold(draft)
        return draft

    def run_out(self):
        Delivery.objects.update(hold_until=timezone.now() - timedelta(seconds=1))
        deliveries.end_overdue_holds()

    def uplink(self, *msg_ids, ue_id="car"):
        sent = [uplinks.Uplink(ue_id, "36", f"{each:A<8}", Whereabouts(), msg_id=each) for each in msg_ids]
        assert not any(uplinks.deliver_uplinks(sent))
        return list(Notification.objects.order_by("pk"))[-len(sent) :]


@pytest.fixture
def road():
    return Road()


def traced(term):
    stories = search(f"d-{term.pk}" if isinstance(term, Delivery) else str(term))
    return "\n".join(
        line for each in stories for line in [each.title, *(e.text for e in each.events + each.notes)]
    )


def statements(work, *arguments):
    with CaptureQueriesContext(connection) as captured:
        work(*arguments)
    return len(captured)


CASES = [
    (("ue:left",), "left is offline", "left was offline"),
    (("ue:lost",), "lost is offline", "lost was offline"),
    (("ue:new",), "new has never connected", "new had never connected"),
    (("ue:bus",), "bus is not registered for service 36", "bus was not registered for service 36"),
    (("ue:far", "qk:1202"), "far is outside tile qk:1202", "far was outside tile qk:1202"),
    (("ue:stale", "qk:1202"), "stale has no fresh position", "stale had no fresh position"),
    (("ue:far", "nowhere"), "There is no area nowhere", "There was no area nowhere"),
    (
        ("ue:far",),
        "far is online and a recipient, but has not",
        "far was online and a recipient, but had not",
    ),
    (("group:none",), "There is no group none", "There was no group none"),
    (("group:empty",), "No device is in group empty", "No device was in group empty"),
    (("group:theirs",), "far is in group theirs, but that is another", "far was in group theirs, but"),
    (("group:mixed",), "bus is not registered for service 36", "bus was not registered for service 36"),
    (("topic:news",), "No device is in topic news", "No device was in topic news"),
    (("geo:nowhere",), "There is no area nowhere", "There was no area nowhere"),
    (
        ("geo:qk:0",),
        "No device with service 36 has been reached",
        "No device with service 36 had been reached",
    ),
    (
        ("geo:qk:1202",),
        "A device in the area is not registered",
        "No device with service 36 had been reached",
    ),
]


@pytest.mark.parametrize("how", ["runs out", "deleted", "unsubscribed"])
def test_each_cause_is_told_while_held_and_kept_after_the_end(road, how):
    road.car("left", route="")
    road.car("lost", route="", link="a process that was killed")
    road.car("bus", service_ids=["37"], **MUNICH)
    road.car("far", **HOBART)
    road.car("stale", position_at=timezone.now() - timedelta(days=1), **MUNICH)
    road.group("empty")
    road.group("theirs", "far", client=create_client("other", "app")[0])
    road.group("mixed", "bus", "left")
    sent = [road.send(*to) for to, *_ in CASES]
    for delivery, (_, now, _) in zip(sent, CASES, strict=True):
        assert f"It waits: {now}" in traced(delivery)

    for resource in {"deleted": sent, "unsubscribed": [road.subscription]}.get(how, ()):
        end(resource, EndReason.DELETED)
    road.run_out()
    Device.objects.update(route="v1ae", service_ids=["36"], position_at=timezone.now(), **MUNICH)
    road.group("none", "far")

    when = "the hold ended" if how == "runs out" else "it was withdrawn"
    for delivery, (*_, then) in zip(sent, CASES, strict=True):
        assert f"When its hold ended: {then}" in traced(delivery)
        assert "It waits" not in traced(delivery)
    # Senders may be told this, so it says nothing of the device.
    assert {each.reason for each in Delivery.objects.all()} == {
        f"No recipient had acknowledged it when {when}"
    }


def test_disabled_client_is_the_cause_whatever_the_address(road):
    road.car("car", **MUNICH)
    road.group("all", "car")
    sent = [road.send(to) for to in ("ue:car", "group:all", "geo:qk:1202")]
    set_enabled(road.client, False)
    assert all("It waits: Its client is disabled" in traced(each) for each in sent)

    road.run_out()
    set_enabled(road.client, True)

    assert all("ended: Its client was disabled" in traced(each) for each in sent)


def test_area_is_not_called_empty_if_a_frame_has_left(road):
    refused, late = road.send("geo:qk:0"), road.send("geo:qk:0")
    deliveries.record_answers([Answer(refused.pk, "car", "no")])
    road.run_out()
    deliveries.note_unanswered([(late.pk, "car", 0)])

    assert "been reached" not in traced(refused) + traced(late)


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["ue:car", "group:ours", "group:theirs"]),
    st.sampled_from(["", "qk:1202", "qk:3"]),
    st.sampled_from(["", "36", "37"]),
    st.sampled_from([MUNICH, HOBART]),
    st.booleans(),
)
def test_nothing_is_in_the_way_exactly_if_the_backlog_has_it(road, to, geo_id, service_id, place, enabled):
    if not Group.objects.exists():
        road.car("car")
        road.group("ours", "car", client=road.client)
        road.group("theirs", "car", client=create_client("other", "app")[0])
    Device.objects.update(position_at=timezone.now(), **place)
    set_enabled(road.client, enabled)
    Device.objects.update(route="v1ae")
    pk = road.send(to, geo_id, service_id).pk
    tiles = quadkeys.enclosing(quadkeys.tile_at(place["lat"], place["lon"]))
    car = inbox.Recipient("car", ["36"], groups.memberships(["car"])["car"], set(tiles))

    [backlog] = inbox.backlogs([car], Tail().after([pk]), 1000)
    cause, members = causes.explain(list(causes.with_facts(Delivery.objects.filter(pk=pk))))[pk]

    assert (members.get("car", cause) == Cause.SILENT) == (pk in [each.id for each in backlog])


def test_each_vehicle_that_failed_a_group_finds_that_downlink(road):
    road.car("good")
    road.car("left", route="")
    group = road.group("all", "good", "left", "new")
    delivery = road.send("group:all")
    deliveries.record_answers([Answer(delivery.pk, "good")])
    assert "It waits: left is offline" in traced("left")

    road.run_out()
    groups.dissolve(group)

    assert "When its hold ended: left was offline" in traced("left")
    assert "When its hold ended: new had never connected" in traced("new")
    assert "When its hold ended" not in traced("good")
    erasure.erase("left")
    assert "left" not in traced(delivery)


def test_member_that_the_result_blames_is_kept_in_a_large_group(road):
    buses = [f"bus-{number}" for number in range(causes.MEMBERS + 5)]
    Device.objects.bulk_create(Device(ue_id=bus, client=road.client, route="v1ae") for bus in buses)
    road.group("all", *buses, "good", "new")
    delivery = road.send("group:all")
    deliveries.record_answers([Answer(delivery.pk, "good")])
    road.run_out()

    assert Miss.objects.count() == causes.MEMBERS + 1
    assert "new had never connected" in traced("new")
    assert "More had not acknowledged" in traced(delivery)


def test_keeping_causes_takes_no_statement_for_each_delivery(road):
    counts = []
    for number in (2, 20):
        for each in range(number):
            name = road.car(f"car-{number}-{each}", **HOBART).ue_id
            road.group(name, name)
            for to in ("ue", "group", "topic", "geo"):
                road.send(f"{to}:{name}", "qk:1202")
        counts.append(statements(road.run_out))

    assert counts[0] == counts[1]
    assert Miss.objects.count() == 22


def test_revoked_subscription_and_deleted_group_name_the_operator(road, admin_client):
    group = road.group("all", "car")
    to_group, to_car = road.send("group:all"), road.send("ue:car")
    [waiting] = road.uplink("one")

    admin_client.post(f"/admin/devices/group/{group.pk}/delete/", {"post": "yes"})
    end(road.subscription, EndReason.REVOKED)
    LogEntry.objects.log_actions(LogEntry.objects.get().user_id, [road.subscription], 2, "Revoke: leaked")
    road.run_out()

    assert "Its group was deleted by admin" in traced(to_group)
    for story in (traced(to_car), traced(waiting)):
        assert {"Its subscription was revoked", "admin: Revoke: leaked"} <= set(story.splitlines())


def test_vehicle_of_a_dead_link_is_offline(road):
    road.car("car", route="", link="a process that was killed")

    assert "Offline" in traced("car")
    assert "Connected" not in traced("car")


def test_waiting_and_expired_uplinks_name_the_fault(road):
    first, second = road.uplink("one", "two")
    Notification.objects.filter(pk=first.pk).update(retry_at=timezone.now(), result="HTTP 503")
    assert f"It waits behind {first}, whose last attempt failed: HTTP 503" in traced(second)
    Receiver.objects.update(failures=1, last_error="Connection refused")
    assert "Its receiver is failing: Connection refused" in traced(second)

    outbox.finish(Notification.objects.all(), State.EXPIRED, result="HTTP 503")

    assert "Uplink expired: its time ran out (HTTP 503)" in traced(second)


def mark_sent(*rows):
    sent = Notification.objects.filter(pk__in=[row.pk for row in rows])
    outbox.finish(sent, State.SENT, result="HTTP 204 No Content", msg_id=None)


def compact(settings, monkeypatch):
    settings.VAE_COMPACT_AFTER = 0
    monkeypatch.setattr(compaction, "_passed", None)
    Receiver.objects.update(used_at=F("used_at") + timedelta(minutes=1))
    figures.take_sample()
    compaction.compact_uplinks()
    assert DeliveredUplink.objects.exists()


def test_msg_id_finds_its_own_uplink_wherever_that_is(road, settings, monkeypatch):
    road.car("car")
    rows = dict(zip(names := ("moved", "sent", "lost", "waits"), road.uplink(*names), strict=True))
    mark_sent(rows["moved"])
    compact(settings, monkeypatch)
    mark_sent(rows["sent"])
    outbox.finish(Notification.objects.filter(pk=rows["lost"].pk), State.EXPIRED)
    uplink_ids.tell_vehicles()

    for name in names:
        assert [other for other in names if f"{rows[other]}\n" in traced(name)] == [name]
    UplinkId.objects.all().delete()
    assert "Uplink expired" in traced("lost")
    assert "Its uplink lost was lost" in traced("lost")
    erasure.erase("car")
    assert traced("lost") == ""


def test_uplink_that_was_sent_again_shows_both_deliveries(road, settings, monkeypatch):
    [row] = road.uplink("one")
    mark_sent(row)
    compact(settings, monkeypatch)

    delivered.replay(DeliveredUplink.objects.all())
    mark_sent(row)

    assert traced(row).count("Uplink delivered: HTTP 204 No Content") == 2
    assert "failed" not in traced(row)
    Sample.objects.update(at=F("at") - timedelta(minutes=5))
    figures.take_sample()
    assert [each.failed_attempts for each in Sample.objects.all()] == [0, 0]


def test_relayed_cam_is_said_not_to_be_stored():
    assert "not stored" in traced("d-123456789012345678")
