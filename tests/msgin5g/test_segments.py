import json
from datetime import timedelta

import pytest
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.core.clients.principals import Principal
from apps.core.clients.services import create_client
from apps.core.devices.models import Device
from apps.msgin5g.delivery import reassembly, services
from apps.msgin5g.delivery.answers import Ack
from apps.msgin5g.delivery.models import MessageDelivery, SegmentSet
from apps.msgin5g.delivery.segments import segmented
from tests.support.markers import all_requests, assert_no_message
from tests.support.messaging import FAILURE, message, payloads, ue
from tests.support.parties import unique

LARGE = "Grüße 🚗 " * 7700  # 100 kB


def split(document, size):
    return [json.loads(frame) for frame in segmented(json.dumps(document | {"id": "d-1"}).encode(), size)]


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.text(st.characters(codec="utf-8"), min_size=13, max_size=40), st.integers(4, 12), st.randoms())
def test_any_payload_survives_split_shuffle_and_join(db, payload, size, random):
    segments = split(message(ue("b"), payload, oriAddr=ue("a"), delivStReqInd=True), size)
    arrivals = segments + random.choices(segments, k=3)
    random.shuffle(arrivals)
    key, joined = unique("key"), []

    for segment in arrivals:
        reassembly.add(1, key, segment, lambda whole: joined.append(whole) or Ack())

    assert all(0 < len(segment["payload"].encode()) <= size for segment in segments)
    assert [(whole["payload"], whole["delivStReqInd"]) for whole in joined] == [(payload, True)]


@pytest.mark.parametrize("size", [None, 500, 200_000])
def test_100_kb_reach_a_device_in_its_segment_size_before_the_next_message(billing, connect, size):
    device = connect(max_queue=None).register(**({"maxSegmentSize": size} if size else {}))
    billing.send(ue(device), LARGE, delivStReqInd=True)
    billing.send(ue(device), "next")

    frames = list(iter(lambda: (frame := device.receive())["payload"] != "next" and frame, False))

    assert "".join(frame["payload"] for frame in frames) == LARGE
    assert max(len(frame["payload"].encode()) for frame in frames) <= (size or 2048)
    assert ["delivStReqInd" in frame for frame in frames] == [True] + [False] * (len(frames) - 1)
    if size != 200_000:
        assert [frame["segParams"]["segNumb"] for frame in frames] == list(range(1, len(frames) + 1))
        assert (frames[0]["segParams"]["totalSegCount"], frames[-1]["segParams"]["lastSegFlag"]) == (
            len(frames),
            True,
        )


def test_message_counts_as_delivered_only_with_every_segment(billing, vehicle, new_vehicle):
    billing.send(ue(vehicle), "x" * 5000)
    first = vehicle.receive(), vehicle.receive(ack=False), vehicle.receive()
    vehicle.move(0, 0)

    again = new_vehicle(vehicle.ue_id)

    assert tuple(again.receive() for _ in range(3)) == first
    again.move(0, 0)
    assert_no_message(billing, new_vehicle(vehicle.ue_id))


def test_100_kb_reach_an_application_whole_from_segments_out_of_order(server, billing, vehicle):
    segments = split(message(billing.address, LARGE), 2048)

    for segment in [*segments[:0:-1], segments[5], segments[0], segments[0]]:
        assert vehicle.do("message", **{name: segment[name] for name in segment.keys() - {"id"}}).keys() == {
            "type",
            "id",
        }

    assert billing.payloads() == [LARGE]
    assert "segInd" not in billing.receiver.requests[0].body
    assert len(all_requests(server, billing.receiver)) == 1


def test_application_may_split_for_itself(billing, vehicle):
    for segment in split(message(ue(vehicle), "abcdefghij"), 4):
        billing.post("as-message", segment)

    assert payloads(vehicle) == ["abcdefghij"]


@pytest.fixture
def deliver(db):
    principal = Principal(create_client("gateway", "gateway")[0].pk, "gateway", [], [], False, 1, "", 0)
    Device.objects.bulk_create([Device(ue_id="a"), Device(ue_id="b")])
    return lambda document: services.deliver_message(principal, document | {"oriAddr": ue("a")})


def test_incomplete_set_expires_with_a_failure_report(deliver):
    first, second, _ = split(message(ue("b"), "abcdefghij"), 4)
    deliver(first)
    assert services.end_incomplete_sets() == 0
    SegmentSet.objects.update(ends_at=timezone.now() - timedelta(seconds=1))

    services.end_incomplete_sets()

    report = MessageDelivery.objects.get(address="ue:a").content
    assert (report["delivSt"], report["failureCause"]) == (FAILURE, "Only 1 of 3 segments arrived in time")
    assert deliver(second).status == "DELY_FAILED"


@pytest.mark.parametrize("other", [{"payload": "ABCDEFGH"}, {"destAddr": ue("a")}])
def test_segments_of_another_message_under_a_used_msg_id_are_refused(deliver, other):
    first = message(ue("b"), "abcdefgh", stoAndFwInd=True)
    answers = [deliver(segment) for segment in split(first, 4)]

    assert [deliver(segment).status for segment in split(first | other, 4)] == ["DELY_FAILED"] * 2
    assert deliver(first | other).status == "DELY_FAILED"
    assert [deliver(segment) for segment in split(first, 4)] == answers == [Ack(), Ack("DELY_STORED")]


def test_segments_of_two_messages_under_one_msg_id_are_never_joined(deliver):
    first = message(ue("b"), "abcdefgh", stoAndFwInd=True)
    deliver(split(first, 4)[0])

    answers = [deliver(segment) for segment in split(first | {"payload": "ABCDEFGH"}, 4)]

    assert [answer.status for answer in answers] == ["DELY_FAILED"] * 2
    assert not MessageDelivery.objects.exists()


def test_sets_are_bounded_in_size_and_number(deliver, settings):
    settings.VAE_MAX_MESSAGE = 7
    assert [deliver(segment).status for segment in split(message(ue("b"), "abcdefghij"), 4)] == [
        "",
        *["DELY_FAILED"] * 2,
    ]

    answers = [deliver(split(message(ue("b"), "abcdefg"), 4)[0]) for _ in range(17)]

    assert [answer.status for answer in answers] == [""] * 16 + ["DELY_FAILED"]


def test_cap_for_a_recipient_refuses_and_drops_nothing(deliver, settings):
    settings.VAE_STORE_CAP = 3

    answers = [deliver(message(ue("b"), str(number), stoAndFwInd=True)) for number in range(4)]

    assert [answer.status for answer in answers] == ["DELY_STORED"] * 3 + ["DELY_FAILED"]
    assert "limit of 3" in answers[3].cause
    assert [held.content["payload"] for held in MessageDelivery.objects.order_by("pk")] == ["0", "1", "2"]
