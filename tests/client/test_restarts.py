"""Against a server of its own, which has TLS, short tokens and quick repeats, and is killed."""

import asyncio
import os
import signal
from collections import defaultdict

import pytest
import trustme

from tests.client.test_vehicle import CONTENT, distribution
from tests.client.watching import Trace, take, texts, until
from tests.support.parties import DISTRIBUTIONS
from tests.support.tinyproxy import Tinyproxy
from vaeclient import Downlink, File, OutcomeUnknown, Unreachable, Uplink, VaeError, downloads

pytestmark = [
    pytest.mark.any_mode,
    pytest.mark.own_server("authority", VAE_LINK_REPEAT=1, VAE_TOKEN_LIFETIME=5, VAE_MAX_BODY=100_000),
]


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    leaf = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    leaf.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    leaf.private_key_pem.write_to_path(folder / "key.pem")
    return {
        "trust": folder / "ca.pem",
        "VAE_TLS_CERT": folder / "cert.pem",
        "VAE_TLS_KEY": folder / "key.pem",
    }


async def test_own_authority_is_needed_and_works_through_a_proxy(
    new_car, client_of, fleet, server, authority, closing, tmp_path
):
    proxy = closing(Tinyproxy(tmp_path))

    with pytest.raises(Unreachable, match=r"certificate of 127\.0\.0\.1 is not trusted"):
        await new_car(client=client_of(fleet, ca=None)).__aenter__()
    async with new_car(client=client_of(fleet, ca=authority["trust"], proxy=proxy.url)) as car:
        await car.subscribe(geo_id="x")
        with pytest.raises(VaeError, match="not sent without TLS"):
            await car.client.request("GET", server.api.replace("https", "http"))

    assert proxy.requests == [f"CONNECT 127.0.0.1:{port}" for port in (server.port, server.link_port)]


async def test_slow_handler_gets_no_repeat_but_a_postponing_one_does(new_car):
    trace = Trace()
    async with new_car() as sender, new_car(maxSegmentSize=4, trace=trace) as car:
        await sender.send_message(("UE", car.ue_id), "in segments", report=False)
        car.postpone(await anext(car))
        again = await anext(car)
        seen = len(trace.of("received", "message"))
        await until(lambda: len(trace.of("received", "message")) > seen)
        await sender.send_message(("UE", car.ue_id), "end", report=False)

        assert (again.text, await texts(car)) == ("in segments", ["end"])


async def test_frame_over_the_servers_limit_fails_and_the_next_goes_on(new_car, new_centre, service):
    async with new_centre() as centre, new_car() as car:
        await centre.subscribe(service)
        large, _ = await asyncio.gather(
            car.send(service, bytes(80_000)), car.send(service, "small"), return_exceptions=True
        )

        assert (large.status, await texts(centre)) == (413, ["small"])


async def test_each_arrives_once_and_in_order_through_kills_and_restarts(
    server, new_car, new_centre, client_of, app, fleet, service, new_receiver, tmp_path, monkeypatch
):
    arrived = defaultdict(list)
    sent = {Uplink: [], Downlink: []}
    unknown, tokens, restarts, sending = set(), set(), [], True
    monkeypatch.setattr(downloads, "_empty", restarts.append)
    centre, car = new_centre(client_of(app, patience=100)), new_car(files=tmp_path)

    async def stream(kind, send):
        while sending:
            text = str(len(sent[kind]))
            try:
                await send(text)
            except OutcomeUnknown:
                unknown.add((kind, text))
            sent[kind].append(text)
            tokens.add(await centre.client.token())
            await asyncio.sleep(0.05)

    async def traffic_flows():
        marks = {kind: len(sent[kind]) for kind in sent}
        await until(lambda: all(any(int(each.text) > marks[kind] for each in arrived[kind]) for kind in sent))

    def kill_all():
        for role in ("web", "link", "worker", "beat"):
            os.killpg(server.main.role_pid(role), signal.SIGKILL)
        server.kill()

    async with asyncio.TaskGroup() as tasks, centre, car:
        subscription = await centre.subscribe(service)
        body = distribution(new_receiver(), 1, 1, maxBitrate="800 Kbps")
        await centre.create(DISTRIBUTIONS, body, notify=False)
        for each in (centre, car):
            tasks.create_task(each.serve(lambda item: arrived[type(item)].append(item)))
        streams = [
            tasks.create_task(stream(Uplink, lambda text: car.send(service, text))),
            tasks.create_task(stream(Downlink, lambda text: subscription.deliver(text, ue_id=car.ue_id))),
        ]
        await traffic_flows()
        link = await asyncio.to_thread(
            server.main.role_pid, "link"
        )  # First, or the download may end meanwhile.
        await car.move(1, 1)
        await until(lambda: any(part.stat().st_size for part in tmp_path.glob("*.part")))
        os.killpg(link, signal.SIGKILL)
        assert not arrived[File]
        await traffic_flows()
        await asyncio.to_thread(kill_all)
        await asyncio.to_thread(server.start)
        await traffic_flows()
        await until(lambda: len(tokens) > 1)
        await traffic_flows()
        sending = False
        await asyncio.gather(*streams)
        await until(lambda: arrived[File] and arrived[Uplink][-1].text == sent[Uplink][-1])

    for kind, numbers in sent.items():
        certain = [each.text for each in arrived[kind] if (kind, each.text) not in unknown]
        assert certain == [text for text in numbers if (kind, text) not in unknown]
    assert [(file.path.read_bytes() == CONTENT) for file in arrived[File]] == [True]
    assert restarts == []


async def test_vehicle_may_start_before_the_server_and_outlasts_its_stop(server, new_car, client_of, fleet):
    early_statuses, statuses = [], []
    early = new_car(client=client_of(fleet, wait_for_server=True), on_status=early_statuses.append)

    async def write(to):
        async with early:
            await early.send_message(("UE", to), "back again", report=False)

    async with new_car(on_status=statuses.append) as car:
        await asyncio.to_thread(server.main.stop)
        writing = asyncio.create_task(write(car.ue_id))
        await until(lambda: early_statuses)
        await asyncio.to_thread(server.start)
        await writing

        assert [message.text for message in await take(car)] == ["back again"]

    assert (statuses[1].code, type(early_statuses[0])) == (1001, Unreachable)
