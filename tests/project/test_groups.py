"""POSTs that are committed in groups. The views are the reference."""

import asyncio
import base64
import json
import os
import re
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from urllib.parse import urlsplit

import httpx
import pytest
from django.db import connection, transaction
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oauth2_provider.models import AccessToken

from apps.core.clients import principals, services
from apps.core.devices.models import Delivery, Group
from apps.core.devices.services import precedence
from apps.core.runtime import declarations
from apps.core.runtime.calls import Call
from apps.core.runtime.database.dbthread import DatabaseThread
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end
from apps.vae.message_delivery.models import Subscription
from tests.support.parties import b64
from tests.support.waiting import PATIENCE, eventually
from vaeproject import groups

JSON, FORM = "application/json", "application/x-www-form-urlencoded"
generated = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=250)


def mostly(usual, *others):
    return st.sampled_from([usual] * (4 * len(others)) + list(others))


def call_for(path, body, media_type, headers):
    meta = {f"HTTP_{name.upper().replace('-', '_')}": value for name, value in headers.items()}
    [(match, serve)] = [
        (match, serve)
        for pattern, serve in declarations.keyed("grouped").items()
        if (match := re.fullmatch(pattern, path))
    ]
    return serve, Call(match.groups(), meta | {"CONTENT_TYPE": media_type, "PATH_INFO": path}, body)


@pytest.fixture
def compare(db, client, monkeypatch):
    """Returns whether the group took the request. If not, it must have stored nothing."""
    now = timezone.now()
    monkeypatch.setattr(timezone, "now", lambda: now)

    def outcome(send, model, own):
        with transaction.atomic():
            before = list(model.objects.values_list("pk", flat=True))
            response = send()
            rows = list(model.objects.exclude(pk__in=before).values())
            transaction.set_rollback(True)
        if response is None:
            assert rows == []
            return None
        headers = {name: value for name, value in response.items() if name != "X-Request-Id"}
        text = json.dumps(
            [response.status_code, headers, response.content.decode(), rows], default=str, sort_keys=True
        )
        for value in own(response, rows):  # Chosen by chance, or by the clock of a field's default.
            text = text.replace(value, "*")
        return re.sub(r'"(id|created_at)": [^,]+', "", text)

    def compare(model, own, path, body, media_type, headers):
        headers = {name: value for name, value in headers.items() if value is not None}
        serve, call = call_for(path, body, media_type, headers)
        grouped = outcome(lambda: serve([call])[0], model, own)
        if grouped is not None:
            assert grouped == outcome(
                lambda: client.generic("POST", path, body, media_type, headers=headers), model, own
            )
        return grouped is not None

    return compare


def new_party(role, **rights):
    party, secret = services.create_client(role, role, **rights)
    party.token, party.secret = f"token{party.pk}of{role}", secret
    expires = timezone.now() + timedelta(hours=1)
    AccessToken.objects.create(application=party.application, token=party.token, expires=expires)
    principals.forget()
    return party


def new_subscription(owner, **columns):
    return Subscription.objects.create(
        client=owner, service_id="37", data={"notifUri": "http://a/"}, **columns
    )


CIRCLE = {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lat": 1, "lon": 2}, "uncertainty": 30}
POLYGON = {"shape": "POLYGON", "pointList": [{"lat": y, "lon": x} for x, y in ((0, 0), (0, 1), (1, 0))]}
DOWNLINKS = st.builds(
    lambda to, rest: to | rest,
    st.sampled_from(
        [
            *({"ueId": each} for each in ("car", "urgent", "é'\"\\%s", "")),
            *({"groupId": each} for each in ("open", "foreign")),
            *({"geoId": each} for each in ("qk:12", "unknown", "geo:1,2;u=5", "geo:x")),
            *({"geoArea": each} for each in (CIRCLE, POLYGON)),
            {"ueId": "car", "groupId": "open"},
            {},
        ]
    ),
    st.fixed_dictionaries(
        {"payload": mostly(b64("x"), "", "not base64", 5)},
        optional={
            "serviceId": mostly("36", "forbidden"),
            "duration": mostly("2099-01-01T01:00:00.5+01:00", "2020-01-01T00:00:00Z"),
            "receptionRepReq": st.booleans(),
            "notifUri": mostly("http://127.0.0.1:9/", "nowhere"),
            "suppFeat": st.sampled_from(["", "F"]),
            "unknown": st.none(),
        },
    ),
)


def test_downlink_gets_the_views_answer_and_row_or_is_left_to_the_view(compare):
    owner, other, fleet = new_party("app", services=["36", "37"]), new_party("app"), new_party("device")
    plain, ended = new_subscription(owner), new_subscription(owner)
    end(ended, EndReason.DELETED)
    others = new_subscription(owner, geo_id="qk:1"), new_subscription(other), new_subscription(fleet), ended
    Group.objects.create(group_id="foreign", client=other)
    precedence.grant(plain, ["ue:urgent"], "37", 10)
    taken = Counter()

    @generated
    @given(
        DOWNLINKS,
        mostly(plain, *others),
        mostly(f"Bearer {owner.token}", f"bearer {other.token}", f"Bearer {fleet.token}", "Bearer no", None),
        mostly(JSON, f"{JSON}; charset=UTF-8", f"{JSON}; charset=latin-1", "text/plain"),
        mostly({}, {"Accept": "*/*"}, {"Accept": "text/html"}, {"Content-Encoding": "gzip"}),
    )
    def check(body, subscription, authorization, media_type, headers):
        request = f"{subscription.path}/message-deliveries", json.dumps(body).encode(), media_type
        own = lambda response, rows: [str(row["uid"]) for row in rows]  # noqa: E731
        taken[compare(Delivery, own, *request, headers | {"Authorization": authorization})] += 1

    check()

    assert min(taken[True], taken[False]) >= 25


def test_token_request_gets_the_views_answer_and_row_or_is_left_to_the_view(compare):
    party, disabled = new_party("app"), new_party("app")
    services.set_enabled(disabled, False)
    logins = [(each.application.client_id, each.secret) for each in (party, disabled)]
    taken = Counter()

    def own(response, rows):
        token = json.loads(response.content).get("access_token", "none")
        assert re.fullmatch("[A-Za-z0-9]{30}", token)
        return token, principals.checksum(token)

    @generated
    @given(
        mostly(logins[0], logins[1], (logins[0][0], "wrong"), ("unknown", logins[0][1])),
        st.sampled_from(["form", "basic", "form", "basic", "both"]),
        mostly("client_credentials", "password"),
        mostly([], ["scope=a"], ["grant_type=client_credentials"], ["client_id=other"], ["resource=x"]),
        mostly(FORM, f"{FORM};charset=UTF-8", JSON),
        st.randoms(),
    )
    def check(login, way, grant, more, media_type, chance):
        fields = [f"grant_type={grant}", *more]
        fields += [f"client_id={login[0]}", f"client_secret={login[1]}"] * (way != "basic")
        chance.shuffle(fields)
        basic = None if way == "form" else f"Basic {base64.b64encode(':'.join(login).encode()).decode()}"
        request = "/oauth2/token", "&".join(fields).encode(), media_type, {"Authorization": basic}
        taken[compare(AccessToken, own, *request)] += 1

    check()

    assert min(taken[True], taken[False]) >= 25


@pytest.mark.django_db(transaction=True)
class TestOneGroup:
    @pytest.fixture
    def serve(self):
        owner = new_party("app")
        path = f"{new_subscription(owner).path}/message-deliveries"

        def serve(*ue_ids):
            bodies = (json.dumps({"ueId": each, "payload": ""}).encode() for each in ue_ids)
            made = [call_for(path, body, JSON, {"Authorization": f"Bearer {owner.token}"}) for body in bodies]
            group = groups.Group("", made[0][0], None, 5)
            answers = group._serve([groups.Waiting(call, float("inf"), None) for _, call in made])
            return [each and each.status_code for each in answers]

        return serve

    def test_it_takes_three_statements_and_keeps_the_order(
        self, serve, django_assert_max_num_queries, monkeypatch
    ):
        monkeypatch.setattr(principals, "CACHE_SECONDS", 600)
        serve("first")
        names = [f"car-{number}" for number in range(100)]

        with django_assert_max_num_queries(3):
            assert serve(*names[:50], "", *names[50:]) == [201] * 50 + [None] + [201] * 50

        assert [each.address[3:] for each in Delivery.objects.order_by("pk")][1:] == names

    def test_row_that_the_database_refuses_leaves_each_to_the_view(self, serve):
        with connection.cursor() as cursor:
            cursor.execute("CREATE UNIQUE INDEX only_once ON devices_delivery (address)")
        try:
            assert serve("a", "b", "b") == [None] * 3
            assert not Delivery.objects.exists()
        finally:
            with connection.cursor() as cursor:
                cursor.execute("DROP INDEX only_once")


@pytest.mark.own_server
class TestUnderLoad:
    def test_every_201_has_its_row_after_kill_9_and_bad_requests_fail_alone(self, server, app, subscription):
        url = f"{urlsplit(subscription).path}/message-deliveries"
        accepted, statuses, enough = [], Counter(), threading.Event()

        def send(number):
            body = {"ueId": "car", "payload": b64("x") if number % 4 else "bad", "receptionRepReq": False}
            with server.http(headers={"Authorization": f"Bearer {app.token}"}) as http:
                try:
                    while True:
                        response = http.post(url, json=body)
                        statuses[bool(number % 4), response.status_code] += 1
                        if response.status_code == 201:
                            accepted.append(response.headers["location"][-36:])
                        if len(accepted) > 600:
                            enough.set()
                except httpx.TransportError:
                    pass

        with ThreadPoolExecutor(16) as senders:
            senders.map(send, range(16))
            enough.wait(60)
            os.killpg(server.main.role_pid("web"), signal.SIGKILL)

        assert statuses.keys() == {(True, 201), (False, 400)}
        assert len(accepted) > 600
        assert set(accepted) <= {row["uid"] for row in server.rows("devices.Delivery", "uid")}
        eventually(lambda: server.listens(server.port))


@pytest.mark.parametrize(("senders", "sizes"), [(1, [1, 1]), (2, [2, 1, 1]), (4, [4, 4])])
def test_group_waits_only_for_as_many_as_have_just_overlapped(monkeypatch, senders, sizes):
    monkeypatch.setattr(groups, "PATIENCE", 600)
    served = []

    def serve(calls):
        served.append(len(calls))
        return [None] * len(calls)

    async def send():
        group = groups.Group("", serve, DatabaseThread(), 600)
        await asyncio.gather(*[group.answer(None) for _ in range(senders)])
        again = []
        for _ in range(senders):
            again.append(asyncio.create_task(group.answer(None)))
            await asyncio.sleep(0)
            while not (group.waiting and senders > 2) and not again[-1].done():  # noqa: ASYNC110
                await asyncio.sleep(0)
        await asyncio.gather(*again)
        await group.database.close()

    asyncio.run(asyncio.wait_for(send(), PATIENCE))

    assert served == sizes
