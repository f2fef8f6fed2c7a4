"""State for devices, aimed at each kind of target."""

import pytest
from django.db import transaction
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.core.clients.services import create_client
from apps.core.devices.addresses import name_of
from apps.core.devices.models import Delivery, Group, State
from apps.core.devices.services import deliveries, groups, registry, states
from apps.core.sbi.models import EndReason, Resource
from apps.core.sbi.services import end
from apps.vae.dynamic_group.models import GroupAnnouncement

CARS = ["a", "b", "c"]
some_cars = st.lists(st.sampled_from(CARS), unique=True)
TARGETS = [
    states.Target(ue_ids=["a", "b"]),
    states.Target(group_id="g"),
    states.Target(service_id="37"),
    states.Target(group_id="g", service_id="37"),
    states.Target(),
]
STEPS = st.one_of(
    st.tuples(st.just("publish"), st.sampled_from(TARGETS)),
    st.tuples(st.just("members"), some_cars),
    st.tuples(st.just("register"), st.tuples(st.sampled_from(CARS), st.sampled_from(["36", "37"]))),
    st.tuples(st.just("connect"), st.sampled_from(CARS)),
)


class Fleet:
    def __init__(self):
        self.client = create_client("app", "app")[0]
        self.resource = Resource.objects.create(client=self.client)
        self.group = Group.objects.create(group_id="g")
        self.version, self.target, self.services, self.joined = 0, states.Target(), {}, []
        self.held = {}  # The version that each has been left with.

    def publish(self, target):
        self.version, self.target = self.version + 1, target
        states.publish(GroupAnnouncement, self.resource, {"type": "x", "v": self.version}, target)

    def members(self, ue_ids):
        self.joined = ue_ids
        groups.set_members(self.group, ue_ids)

    def register(self, pair):
        self.services[pair[0]] = pair[1]
        registry.register([registry.Registration(pair[0], "c", self.client.pk, [pair[1]])], "")

    def work(self):
        for state in State.objects.exclude(due_at=None):
            states.reconcile(state)
        State.objects.update(due_at=None)

    def connect(self, ue_id):
        waiting = [each for each in Delivery.objects.filter(held=True) if name_of(each.address) == ue_id]
        assert len(waiting) <= 1
        for each in waiting:
            assert not each.content["active"] or each.content["v"] >= (self.held.get(ue_id) or 0)
            self.held[ue_id] = each.content["v"] if each.content["active"] else None
            deliveries.record_answers([deliveries.Answer(each.pk, ue_id)])

    def settled(self):
        self.work()
        for ue_id in CARS:
            self.connect(ue_id)
        return {ue_id: version for ue_id, version in self.held.items() if version}

    def is_target(self, ue_id):
        named, group_id, service_id, *_ = self.target
        conditions = [
            *([ue_id in named] if named else []),
            *([ue_id in self.joined] if group_id else []),
            *([self.services.get(ue_id) == service_id] if service_id else []),
        ]
        return bool(conditions) and all(conditions)


@pytest.mark.django_db
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=30)
@given(st.lists(STEPS, min_size=3, max_size=10))
def test_targets_end_with_the_current_version_and_all_others_with_none(steps):
    with transaction.atomic():
        fleet = Fleet()
        for name, argument in steps:
            getattr(fleet, name)(argument)

        assert fleet.settled() == {ue_id: fleet.version for ue_id in CARS if fleet.is_target(ue_id)}
        end(fleet.resource, EndReason.DELETED)
        assert fleet.settled() == {}
        transaction.set_rollback(True)


@pytest.mark.django_db
def test_request_does_the_same_work_for_any_number_of_targets(django_assert_max_num_queries):
    fleet = Fleet()
    fleet.members([f"car-{number}" for number in range(1200)])

    for act in (lambda: fleet.publish(TARGETS[1]), lambda: end(fleet.resource, EndReason.DELETED)):
        before = Delivery.objects.count()
        with django_assert_max_num_queries(30):
            act()
        assert Delivery.objects.count() == before
        fleet.work()
        assert Delivery.objects.count() == before + 1200


@pytest.mark.django_db
def test_another_clients_group_has_no_targets():
    fleet = Fleet()
    Group.objects.update(client=create_client("other", "app")[0])
    fleet.members(CARS)

    fleet.publish(TARGETS[1])

    assert fleet.settled() == {}


@pytest.mark.django_db
def test_target_that_came_unseen_while_the_state_was_published_is_found_by_a_second_look(monkeypatch):
    fleet = Fleet()
    fleet.publish(TARGETS[1])
    again = states.reconcile(State.objects.get())
    fleet.group.members.create(ue_id="a")
    monkeypatch.setattr(states.timezone, "now", lambda: again)

    assert states.reconcile(State.objects.get()) is None
    assert Delivery.objects.get().address == "ue:a"
