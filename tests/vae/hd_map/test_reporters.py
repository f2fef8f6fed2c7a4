"""A vehicle is sent a `reporting` frame only when it must start or stop reporting."""

import random
from collections import defaultdict

import pytest
from django.db import transaction
from django.utils import timezone

from apps.core.clients.principals import of_client
from apps.core.clients.services import create_client
from apps.core.devices.addresses import name_of
from apps.core.devices.models import Delivery, Device
from apps.core.runtime.database import bulk
from apps.core.sbi.models import EndReason, live
from apps.core.sbi.services import end
from apps.vae.hd_map import services
from apps.vae.hd_map.models import HdMapSubscription

pytestmark = pytest.mark.django_db
RANGE = 100


def new_client():
    client = create_client("maps", "app")[0]
    client.positions = True
    client.save()
    return client


class Road:
    """A straight road, with the frames that its vehicles have been sent."""

    def __init__(self):
        self.client, self.read, self.configs = new_client(), 0, defaultdict(set)

    def put(self, **metres):
        bulk.insert(Device, [{"ue_id": ue_id} for ue_id in metres], "ON CONFLICT DO NOTHING")
        now = timezone.now()
        rows = [
            {"ue_id": ue_id, "lat": 48 + far / 111_190, "lon": 11.0, "position_at": now}
            for ue_id, far in metres.items()
        ]
        bulk.update(Device, rows, where=["ue_id"])

    def follow(self, host, client=None):
        subscription = HdMapSubscription(client=client or self.client)
        document = {"ueId": host, "range": RANGE, "notifUri": "http://127.0.0.1:1/"}
        services.subscribe(of_client(subscription.client), subscription, document, {})
        return subscription

    def review(self, at_once=200):
        """Runs a round. Returns the ueId and `active` of each frame that was stored since the last."""
        ids = list(
            HdMapSubscription.objects.filter(live()).order_by("created_at").values_list("pk", flat=True)
        )
        for start in range(0, len(ids), at_once):
            with transaction.atomic():
                services.review(list(HdMapSubscription.objects.filter(pk__in=ids[start : start + at_once])))
        frames = []
        for each in Delivery.objects.filter(pk__gt=self.read).order_by("pk"):
            self.read, ue_id, active = each.pk, name_of(each.address), each.content["active"]
            (set.add if active else set.remove)(self.configs[ue_id], each.content["configId"])
            frames.append((ue_id, active))
        return frames

    def reporting(self):
        return {ue_id for ue_id, configs in self.configs.items() if configs}


@pytest.fixture
def road():
    return Road()


@pytest.mark.parametrize("at_once", [200, 1])
def test_vehicle_that_drives_past_many_hosts_gets_one_frame_and_one_withdrawal(road, at_once):
    road.put(a=0, b=150, c=300, car=-500)
    for host in "abc":
        road.follow(host)
    road.review(at_once)

    frames = []
    for metres in (-50, 75, 150, 225, 350, 500):
        road.put(car=metres)
        frames.append(road.review(at_once))
    frames[-1] += road.review(at_once)  # An earlier batch sees a later one's list in the next round.

    assert frames == [[("car", True)], [], [], [], [], [("car", False)]]


@pytest.mark.parametrize("seed", range(3))
def test_moving_crowd_is_sent_only_what_changes_and_a_parked_one_nothing(road, seed):
    chance = random.Random(seed)
    starts = {f"car-{n}": chance.uniform(0, 1500) for n in range(60)}
    hosts = list(starts)[:8]
    for host in hosts:
        road.follow(host)
    before = set()

    for second in range(6):
        road.put(**{ue_id: far + second * 30 * (-1) ** n for n, (ue_id, far) in enumerate(starts.items())})
        frames = road.review()

        lists = HdMapSubscription.objects.values_list("near_ue_ids", flat=True)
        needed = set(hosts).union(*lists)
        assert road.reporting() == needed > set(hosts)
        assert sorted(frames) == sorted((ue_id, ue_id in needed) for ue_id in needed ^ before)
        assert road.review() == []
        before = needed


def test_another_subscription_takes_over_when_the_one_that_asked_ends(road):
    road.put(a=0, b=150, car=-50)
    first, second = road.follow("a"), road.follow("b")
    road.review()
    road.put(car=75)
    road.review()

    end(first, EndReason.DELETED)

    assert road.review() == [("a", False), ("car", False), ("car", True)]
    assert road.configs["car"] == {str(second.pk)}


def test_each_client_asks_for_itself_and_one_that_loses_its_right_releases_only_its_own(road):
    road.put(a=0, b=150, car=75)
    road.follow("a")
    other = road.follow("b", new_client())
    road.review()
    assert len(road.configs["car"]) == 2

    road.client.positions = False
    road.client.save()

    assert road.review() == [("car", False)]
    assert road.configs["car"] == {str(other.pk)}
