"""Two real instances, each the other's peer."""

import json
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from tests.support.messaging import FAILURE, SUCCESS, Application, message, payloads, report_on, to, ue
from tests.support.parties import OAuthClient, Operator, Vehicle, from_now, unique
from tests.support.server import Server
from tests.support.waiting import eventually, wait_until

LARGE = "Grüße 🚗 " * 7700
LEASE = 12  # It is due for renewal at half time, and a worker looks for what is due once a second.


@pytest.fixture(scope="module")
def pair(tmp_path_factory, template):
    """Each also sends loop.example to the other."""
    with ExitStack() as stack:
        sites = {}
        for name in "ab":
            server = stack.enter_context(
                closing(Server(tmp_path_factory.mktemp(name), template=template, VAE_PEER_LEASE=LEASE))
            )
            clients = {
                role: OAuthClient(server.start() if role == "app" else server, role)
                for role in ("app", "device", "peer")
            }
            sites[name] = SimpleNamespace(server=server, domain=f"{name}.example", **clients)
        for here, there in (sites.values(), reversed(sites.values())):
            credentials = here.server.folder / "peer.json"
            credentials.write_text(json.dumps(there.peer.credentials))
            flags = [
                "--api-root",
                there.server.api,
                "--credentials",
                credentials,
                "--domains",
                f"{there.domain},loop.example",
            ]
            here.server.vae("addremote", "peer", "--kind", "msg-peer", *flags)
        yield sites["a"], sites["b"]
    assert ["Traceback" in site.server.log.read_text() for site in sites.values()] == [False, False]


@pytest.fixture
def server(pair):
    return pair[0].server


@pytest.fixture
def device(closing):
    def device(site, ue_id=None):
        ue_id = ue_id or f"{unique('meter')}@{site.domain}"
        return closing(Vehicle(site.server, site.device.token, ue_id, max_queue=None)).register()

    return device


@pytest.fixture
def application(new_receiver):
    return lambda site: Application(site.app, new_receiver(), f"{unique('as')}@{site.domain}")


def subscribed_at(site, topic):
    return site.server.rows("topics.TopicSubscription", "pk", topic=topic, peer__isnull=False, ended_at=None)


def test_topic_is_shared_with_no_loop_and_no_duplicate(pair, device):
    a, b = pair
    topic = unique("topic")
    on_a, on_b, publisher = device(a), device(b), device(b)
    for subscriber in (on_b, on_a):
        subscriber.do("subscribe", msgTopic=topic)
    first = eventually(lambda: subscribed_at(a, topic) and subscribed_at(b, topic))
    wait_until(from_now(LEASE))  # By then, only a renewal keeps the subscriptions.

    publisher.do("message", **message(to("TOPIC", topic), "from b", delivStReqInd=True))
    frame = on_a.receive()
    on_a.do("report", **report_on(frame))
    on_a.do("message", **message(to("TOPIC", topic), "from a"))

    assert (frame["payload"], payloads(on_b, 2)) == ("from b", ["from b", "from a"])
    assert publisher.receive().items() >= {"oriAddr": ue(on_a), "delivSt": SUCCESS}.items()
    assert subscribed_at(b, topic) == first
    publisher.do("message", **message(to("TOPIC", topic), "behind any echo from b"))
    assert payloads(on_a) == payloads(on_b) == ["behind any echo from b"]
    on_a.do("message", **message(to("TOPIC", topic), "behind any echo from a"))
    assert payloads(on_b) == ["behind any echo from a"]
    for subscriber in (on_b, on_a):
        subscriber.do("unsubscribe", msgTopic=topic)
    eventually(lambda: not any(site.server.rows("topics.Topic", "pk", name=topic) for site in pair))


@pytest.mark.parametrize("suffix", ["", "@b.example"])
def test_topic_with_a_subscriber_on_one_side_only(pair, device, suffix):
    a, b = pair
    topic, subscriber = unique("topic") + suffix, device(a)
    subscriber.do("subscribe", msgTopic=topic)
    eventually(
        lambda: subscribed_at(b, topic) if suffix else b.server.rows("topics.PeerTopic", "pk", name=topic)
    )
    publisher = device(b)

    assert "status" not in publisher.do("message", **message(to("TOPIC", topic)))

    assert payloads(subscriber) == ["hello"]
    publisher.do("message", **message(to("TOPIC", topic), "marker"))
    assert payloads(subscriber) == ["marker"]


def test_100_kb_cross_in_both_directions(pair, device, application):
    a, b = pair
    billing, meter = application(a), device(b)

    billing.send(ue(meter), LARGE)
    meter.do("message", **message(billing.address, LARGE))

    first = meter.receive()
    assert first["payload"] + "".join(payloads(meter, first["segParams"]["totalSegCount"] - 1)) == LARGE
    assert billing.payloads() == [LARGE]


@pytest.mark.parametrize("domain", ["b.example", "loop.example"])
def test_peers_refusal_comes_back_as_a_report(pair, device, domain):
    sender = device(pair[0])

    assert "status" not in sender.do("message", **message(ue(f"nobody@{domain}"), delivStReqInd=True))

    report = sender.receive()
    assert (report["delivSt"], "no such UE" in report["failureCause"]) == (FAILURE, True)


def test_group_may_have_members_at_the_peer(pair, device, closing):
    a, b = pair
    sender, first, second = device(a), device(b), device(b)
    operator = Operator(a.server)
    closing(operator.http)
    group = operator.set_group(unique("group"), [each.ue_id for each in (sender, first, second)])

    sender.do("message", **message(to("GROUP", group)))

    assert payloads(first) == payloads(second) == ["hello"]


def test_stored_message_survives_kill_9_and_its_report_reaches_the_sender(pair, device, application, away):
    a, b = pair
    local, remote, meter = application(b), application(a), away(device(b), b.server)
    assert local.send(ue(meter), "local", stoAndFwInd=True, delivStReqInd=True)["status"] == "DELY_STORED"

    b.server.kill()
    remote.send(ue(meter), "sent while b was down", stoAndFwInd=True, delivStReqInd=True)
    b.server.start()

    returned = device(b, meter)
    for expected, sender in (("local", local), ("sent while b was down", remote)):
        frame = returned.receive()
        returned.do("report", **report_on(frame))
        assert (frame["payload"], sender.receiver.wait_for(1)[0]["delivSt"]) == (expected, SUCCESS)
