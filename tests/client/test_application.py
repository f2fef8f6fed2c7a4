import asyncio
from dataclasses import replace
from datetime import timedelta

import pytest

from tests.client.watching import take, texts, until
from tests.support.parties import CONFIGURATIONS, unique
from vaeclient import Client, Closed, NotDelivered, Problem, Replaced, Webhook

pytestmark = pytest.mark.any_mode


async def test_uplink_arrives_and_deliver_waits_for_the_report(either_centre, new_car, app, service):
    async with either_centre() as centre, new_car() as car:
        subscription = await centre.subscribe(service)
        await car.send(service, b"\x00\xff")
        [uplink] = await take(centre)

        delivering = asyncio.create_task(subscription.deliver("yes", ue_id=car.ue_id))
        downlink = await anext(car)
        await car.subscribe(geo_id="marker")
        assert not delivering.done()
        car.acknowledge(downlink)
        assert (await delivering).startswith(subscription.uri)

        delivering = asyncio.create_task(subscription.deliver("no", ue_id=car.ue_id))
        car.refuse(await anext(car), "No")
        with pytest.raises(NotDelivered):
            await delivering

    assert (uplink.payload, uplink.ue_id, uplink.subscription) == (b"\x00\xff", car.ue_id, subscription.uri)
    assert app.http.get(subscription.uri).status_code == 404


async def test_report_that_no_call_waits_for_comes_to_the_loop(either_centre, service):
    async with either_centre() as centre:
        subscription = await centre.subscribe(service)
        delivery = await subscription.send("x", ue_id=unique("absent"), duration=timedelta(minutes=5))
        await centre.client.request("DELETE", delivery)
        [report] = await take(centre)

    assert (report.delivery, report.delivered) == (delivery, False)


async def test_report_that_overtakes_the_201_finds_its_call(new_centre, new_car, service, monkeypatch):
    async with new_centre() as centre, new_car() as car:
        subscription, request = await centre.subscribe(service), centre.client.request

        async def slow(*arguments):
            answer = await request(*arguments)
            await take(car)
            await until(lambda: centre._once._running)
            return answer

        with monkeypatch.context() as patch:
            patch.setattr(centre.client, "request", slow)
            assert await subscription.deliver("x", ue_id=car.ue_id)


async def test_postponed_uplink_comes_again_and_a_refused_one_is_told(either_centre, new_car, service):
    seen = []

    def handle(uplink):
        seen.append(uplink.text)
        if len(seen) > 1:
            raise RuntimeError
        centre.postpone(uplink)

    async with either_centre() as centre, new_car() as car:
        await centre.subscribe(service)
        serving = asyncio.create_task(centre.serve(handle))
        msg_id = await car.send(service, "x")
        [lost] = await take(car)
    await serving

    assert (seen, lost.msg_id, lost.problem.cause) == (["x", "x"], msg_id, "UPLINK_REFUSED")


async def test_kept_subscription_is_resumed_with_what_was_not_handled(new_centre, new_car, service):
    async with new_car() as car:
        async with new_centre() as centre:
            uri = (await centre.subscribe(service, keep=True)).uri
            await car.send(service, "handled")
            await car.send(service, "unread")
            assert await texts(centre) == ["handled"]
        await car.send(service, "meanwhile")
        async with new_centre() as centre:
            subscription = await centre.resume(uri)
            assert await texts(centre, 2) == ["unread", "meanwhile"]
            await subscription.delete()


async def test_ended_or_replaced_socket_is_raised_in_the_loop(new_centre, app, service):
    async with new_centre() as first, new_centre() as second:
        subscription = await first.subscribe(service)
        await second.resume(subscription.uri)
        with pytest.raises(Replaced):
            await anext(first)
        with pytest.raises(Closed):
            await subscription.deliver("x", ue_id="car")
        await first.close()  # It no longer owns the subscription.
        assert app.http.delete(subscription.uri).status_code == 204
        with pytest.raises(Closed) as ending:
            await anext(second)

    assert ending.value.code == 4404


async def test_downlinks_that_end_with_the_application_are_warned_of(new_centre, service, caplog):
    async with new_centre() as centre:
        await (await centre.subscribe(service)).send("x", ue_id=unique("absent"))

    assert "1 downlinks have no report yet" in caplog.text


async def test_msgin5g_in_both_directions_with_reports(new_centre, new_car):
    async with new_centre(webhook=Webhook()) as centre, new_car() as car:
        await centre.register()
        down = await centre.send_message(("UE", car.ue_id), "Read the meter", priority="HIGH")
        [question] = await take(car)
        [report_down] = await take(centre)
        up = await car.send_message(question.sender, "42")
        [reading] = await take(centre)
        [report_up] = await take(car)

    assert (question.text, question.data["priority"], reading.text) == ("Read the meter", "HIGH", "42")
    assert [(each.msg_id, each.delivered) for each in (report_down, report_up)] == [(down, True), (up, True)]


async def test_other_apis_notify_as_plain_data(either_centre, new_car):
    group = {"groupId": unique("group"), "definition": "", "leaderId": "nobody"}
    async with either_centre() as centre, new_car() as car:
        configuration = await centre.create(CONFIGURATIONS, group)
        await car.join(group["groupId"])
        [change] = await take(centre)

    assert change.data == {"resourceUri": configuration.uri, "joinedUeIds": [car.ue_id]}


async def test_notification_under_another_secret_is_not_handed_over(
    new_centre, new_car, client_of, app, server, service
):
    wrong = Client(replace(client_of(app).credentials, signing_secret="whsec_AAAA"), api=server.api)
    async with new_centre(wrong, webhook=Webhook()) as centre, new_car() as car:
        await centre.subscribe(service)
        await car.send(service, "x")
        await asyncio.to_thread(
            server.wait_for, "outbox.Notification", body__contains=service, result__contains="401"
        )
        assert not centre._waiting


async def test_refusal_carries_its_cause_and_a_revoked_token_is_replaced(new_centre, app, service):
    async with new_centre(webhook=Webhook()) as centre:
        subscription, token = await centre.subscribe(service), await centre.client.token()
        app.oauth("revoke", token=token)
        while await centre.client.token() == token:  # The server's cache keeps it for a moment.
            await centre.client.request("GET", subscription.uri)
            await asyncio.sleep(0.1)
        with pytest.raises(Problem) as refusal:
            await subscription.send("x", ue_id="car", duration=timedelta(days=-1))

    assert (refusal.value.status, list(refusal.value.invalid_params)) == (400, ["/duration"])
    assert refusal.value.cause in str(refusal.value)
