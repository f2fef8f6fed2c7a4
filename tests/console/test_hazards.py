"""Hazards on the map, over HTTP. test_browser.py draws and withdraws one."""

import base64
import json
from datetime import timedelta

import pytest
import shapely
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Group
from django.db import connection
from django.test import Client as Browser
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.console.roles import create_roles
from apps.core import payloads
from apps.core.clients.models import Client
from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Device, Receipt
from apps.core.devices.services import deliveries
from apps.core.geo.services import save_areas
from apps.core.outbox.models import Notification
from apps.core.outbox.services import Notice, notify
from apps.core.runtime.adminkit import list_url
from apps.vae.message_delivery.models import DownlinkMessageDelivery, RelayedMessage, SentDenm, Subscription
from tests.support.parties import b64
from tests.support.waiting import eventually

MAP = "/admin/map/hazards"


@pytest.fixture
def admin_user(django_user_model):
    """Without a password, which is slow to hash."""
    return django_user_model.objects.create(username="admin", is_staff=True, is_superuser=True)


def circle(lat=48.84, lon=2.24, radius=500):
    return {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lat": lat, "lon": lon}, "uncertainty": radius}


def polygon(*corners):
    return {"shape": "POLYGON", "pointList": [{"lat": lat, "lon": lon} for lat, lon in corners]}


def form(area=None, **fields):
    usual = {"service": "37", "minutes": 10, "content": "denm", "cause": 3}
    return usual | {"area": json.dumps(circle() if area is None else area)} | fields


def seen(client, bbox="-180,-90,180,90", **query):
    return client.get(f"{MAP}/live.json", {"bbox": bbox, **query}).json()


def hold(*geo_ids, model=DownlinkMessageDelivery, frame=None, **columns):
    owner = Client.objects.first() or create_client("app", "app")[0]
    frame = {"type": "downlink", "payload": b64("Ice")} | (frame or {})
    columns = {"client": owner, "service_id": "37"} | columns
    drafts = [
        deliveries.draft(model, None, frame, **{"address": f"geo:{each}", "geo_id": each} | columns)
        for each in geo_ids
    ]
    return [each.pk for each in Delivery.objects.bulk_create(drafts)]


def test_hazard_from_the_map_reaches_a_vehicle_and_so_does_its_end(server, operator, service, connect):
    vehicle = connect().register(service, accepts=["withdraw"]).move(-33.9, 18.4)
    token = {"X-CSRFToken": operator.http.cookies["csrftoken"]}

    sent = operator.http.post(f"{MAP}/send/", data=form(circle(-33.9, 18.4), service=service), headers=token)

    frame = vehicle.receive()
    denm = payloads.read(base64.b64decode(frame["payload"]))
    assert (denm.lat, denm.lon, denm.cause, denm.distance, denm.validity) == (-33.9, 18.4, 3, 500, 600)

    def shown():
        near = operator.http.get(f"{MAP}/live.json?bbox=18.39,-33.91,18.41,-33.89").json()["details"]
        return [each for each in near if each["service"] == service]

    eventually(lambda: [each["vehicles"] for each in shown()] == [1])
    assert shown()[0]["says"] == "DENM, roadworks, 500 m, 10 min"
    # The console's subscription takes no uplinks, and a vehicle cannot name its area.
    assert vehicle.uplink(service, "x")["problem"]["cause"] == "SUBSCRIPTION_NOT_FOUND"
    assert vehicle.uplink(service, "x", geoId="geo:nowhere")["problem"]["status"] == 400

    operator.http.post(f"{MAP}/{sent.json()['id']}/withdraw/", data={"reason": "cleared"}, headers=token)

    assert vehicle.receive()["ref"] == frame["id"]
    assert shown() == []
    eventually(
        lambda: f"Withdrawal acknowledged by {vehicle.ue_id}" in operator.read("trace/", q=frame["id"])
    )
    story = operator.read("trace/", q=vehicle.ue_id)
    assert f"Withdrawal of {frame['id']} to {vehicle.ue_id}" in story
    assert "It said: DENM, roadworks, 500 m, 10 min" in story
    assert "Downlink to 500 m around -33.9, 18.4" in story
    assert "operator: Send from the map: DENM, roadworks" in story
    assert "operator: Withdraw from the map: cleared" in story


@pytest.mark.parametrize(
    ("fields", "payload"),
    [
        ({"content": "text", "message": "Glätte\r\n<b>"}, "Glätte\n<b>".encode()),
        ({"content": "base64", "message": " AAEC\r\n/w== "}, b"\0\1\2\xff"),
    ],
)
def test_console_sends_as_a_client_of_its_own(admin_client, fields, payload):
    namesake = create_client("Console map", "app")[0]

    for _ in range(2):
        assert admin_client.post(f"{MAP}/send/", form(**fields)).status_code == 201

    first, second = Delivery.objects.all()
    assert base64.b64decode(first.content["payload"]) == payload
    assert first.client == second.client != namesake
    assert (Subscription.objects.count(), LogEntry.objects.count()) == (1, 2)


def test_longer_message_is_not_cut_short_by_the_subscription_of_an_earlier_one(admin_client):
    for minutes in (1, 1440):
        admin_client.post(f"{MAP}/send/", form(minutes=minutes))

    left = sorted(each["secondsLeft"] for each in seen(admin_client)["details"])

    assert left == pytest.approx([60, 86400], abs=30)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (form(polygon((0, 0), (1, 1), (1, 0), (0, 1))), "The shape is a polygon that crosses itself"),
        (form(polygon((0, 0), (1, 1), (1, 0), (0, 1)), content="text", message="x"), "crosses itself"),
        (form(circle(radius=6e6)), "limit of 5000 km"),
        (form(circle(lat=91)), "The shape (point/lat)"),
        (form([1]), "The shape must be an object"),
        (form() | {"area": "null"}, "Draw a circle or a polygon"),
        (form(content="base64", message="no!"), "The message must be base64"),
        (form(content="text", message=" "), "Message: This field is required"),
        (form(content="text", message="x" * 70_000), "more than the limit of 65536"),
        (form(cause=""), "Cause: This field is required"),
        (form(minutes=1441), "A DENM is valid for at most 1440 minutes"),
        (form(minutes=0), "Minutes: Ensure"),
        (form(service="x" * 5000), "The service must have 1 to"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal_names_its_cause_and_leaves_nothing(admin_client, fields, cause):
    response = admin_client.post(f"{MAP}/send/", fields)

    assert response.status_code == 400
    assert cause in " ".join(response.json()["errors"])
    assert not any(model.objects.exists() for model in (Delivery, Subscription, Client, LogEntry))


def test_disabling_the_consoles_client_stops_sending(admin_client):
    admin_client.post(f"{MAP}/send/", form())
    Client.objects.update(enabled=False)

    assert "is disabled" in admin_client.post(f"{MAP}/send/", form()).json()["errors"][0]
    assert seen(admin_client)["count"] == 0


def test_viewer_only_looks_and_a_post_needs_its_token(client, admin_user, django_user_model):
    [pk] = hold("qk:12")
    viewer = django_user_model.objects.create(username="viewer", is_staff=True)
    create_roles()
    viewer.groups.add(Group.objects.get(name="Viewer"))
    client.force_login(viewer)
    without_token = Browser(enforce_csrf_checks=True)
    without_token.force_login(admin_user)

    for each in (client, without_token):
        assert each.post(f"{MAP}/send/", form()).status_code == 403
        assert each.post(f"{MAP}/{pk}/withdraw/").status_code == 403
    assert without_token.get(f"{MAP}/{pk}/withdraw/").status_code == 405
    assert [each["mayWithdraw"] for each in seen(client)["details"]] == [False]
    assert "Draw a circle" not in client.get("/admin/map/").text


def test_map_shows_what_is_held_for_an_area_in_view(admin_client):
    save_areas({"town": shapely.box(2, 48, 3, 49), "far": shapely.box(20, 48, 21, 49)})
    here, expires = "geo:48.5,2.5;u=500", {"expires": "2100-01-01T00:00:00Z"}
    shown = hold(here, "qk:120", "town")
    shown += hold(here, model=RelayedMessage, sender="car", frame=expires)
    hold("geo:10,10;u=500", "qk:3", "far", "only a name")
    hold(here, address="ue:car")
    hold(here, held=False)
    hold(here, hold_until=timezone.now() - timedelta(seconds=1))
    hold(here, model=RelayedMessage, sender="car")
    [ending] = hold(here, model=RelayedMessage, sender="car", frame=expires)
    SentDenm.objects.create(delivery_id=ending, reference_time=0, terminates=True, expires_at=timezone.now())
    for ue_id, refusal in (("a", ""), ("b", ""), ("c", "No")):
        Receipt.objects.create(delivery_id=shown[0], ue_id=ue_id, refusal=refusal)

    answer = seen(admin_client, "2,48,3,49")

    assert [pk for pk, _ in answer["hazards"]] == shown[::-1]
    shapes, details = dict(answer["shapes"]), {each["id"]: each for each in answer["details"]}
    assert shapes[here] == {"type": "Point", "coordinates": [2.5, 48.5], "radius": 500}
    assert shapely.geometry.shape(shapes["town"]).bounds == (2, 48, 3, 49)
    assert [(details[pk]["says"], details[pk]["vehicles"]) for pk in shown[:2]] == [("Ice", 2), ("Ice", 0)]
    assert details[shown[3]]["sender"] == "car"
    answers = [admin_client.post(f"{MAP}/{shown[3]}/withdraw/").status_code for _ in range(2)]
    assert (answers, Delivery.objects.get(pk=shown[3]).state) == ([200, 404], "revoked")


@pytest.mark.parametrize("middle", [180, -180, 540])
def test_view_across_the_antimeridian_has_both_sides_in_one_piece(admin_client, middle):
    admin_client.post(f"{MAP}/send/", form(polygon((-17, 179.9), (-17, -179.9), (-16.9, -179.9))))
    hold("geo:-17,179.5;u=500", "geo:-17,-179.5;u=500", "geo:-17,0.5;u=500")
    save_areas({"east": shapely.box(-179.8, -17, -179.6, -16)})
    bbox = f"{middle - 1},-18,{middle + 1},-16"

    shapes = [shapely.geometry.shape(each) for _, each in seen(admin_client, bbox)["shapes"]]
    [area] = admin_client.get("/admin/map/shapes.json", {"bbox": bbox}).json()["features"]

    spans = sorted((round(each.bounds[0] - middle, 3), round(each.bounds[2] - middle, 3)) for each in shapes)
    assert spans == [(-0.5, -0.5), (-0.1, 0.1), (0.5, 0.5)]
    assert "MultiPolygon" not in {each.geom_type for each in shapes}
    assert shapely.geometry.shape(area["geometry"]).bounds[0] == pytest.approx(middle + 0.2)
    assert seen(admin_client, "10,-18,12,-16")["count"] == 0


def test_crowded_view_costs_no_more_queries_and_describes_what_is_opened(admin_client):
    def look(**query):
        with CaptureQueriesContext(connection) as queries:
            return seen(admin_client, **query), len(queries)

    [oldest] = hold("geo:1,1;u=50")
    few = look()[1]
    hold(*(f"geo:1,{number / 100};u=50" for number in range(1100)))

    answer, queries = look(open=oldest)

    assert (answer["count"], len(answer["hazards"]), len(answer["details"]), queries) == (1101, 1000, 31, few)
    assert oldest in [each["id"] for each in answer["details"]]


def test_map_without_vehicles_opens_on_the_newest_hazard(admin_client):
    hold("geo:1,1;u=50", "geo:48,2;u=50")
    Device.objects.create(ue_id="away", lat=10, lon=10)

    view = admin_client.get("/admin/map/").context["options"]["view"]

    assert view == pytest.approx([2, 48, 2, 48], abs=0.001)


def test_lists_and_trace_say_what_a_payload_says_and_where_it_goes(admin_client):
    admin_client.post(f"{MAP}/send/", form(polygon((48, 2), (48, 2.001), (48.001, 2)), cause=2))
    drawn = Delivery.objects.get()
    hold("geo:48.84,2.24;u=1500", frame={"payload": b64("<b>Ice")})
    hold("qk:12", frame={"payload": b64(b"\xff\0")})
    body = json.dumps({"payload": b64(payloads.cam(1, 48, 2, speed=21))})
    notify(Notice(drawn.client_id, "http://127.0.0.1/", "uplink", body, drawn.expires_at))

    listing = admin_client.get(list_url(DownlinkMessageDelivery)).text
    story = admin_client.get("/admin/trace/", {"q": f"d-{drawn.pk}"}).text

    for page in (listing, story):
        assert "a polygon of 3 corners at 48, 2" in page
        assert "DENM, accident, 100 m, 10 min" in page
        assert drawn.geo_id.partition(":")[2] not in page
    for words in ("1.5 km around 48.84, 2.24", "&lt;b&gt;Ice", "tile qk:12", "2 bytes"):
        assert words in listing
    assert "CAM, 21 m/s" in admin_client.get(list_url(Notification)).text
    assert b'"geo:qk:12"' in admin_client.get(f"{list_url(DownlinkMessageDelivery)}export/").getvalue()


def test_form_that_is_sent_twice_acts_once_and_gets_one_answer(admin_client):
    token = {"csrfmiddlewaretoken": str(admin_client.get("/admin/map/").context["csrf_token"])}

    def twice(path, fields):
        first, second = (admin_client.post(f"{MAP}/{path}/", fields | token) for _ in range(2))
        assert (first.status_code, first.json()) == (second.status_code, second.json())
        return first.json()

    sent = twice("send", form(submission="1"))
    assert "Withdrawn" in twice(f"{sent['id']}/withdraw", {"reason": "cleared"})["done"]
    assert LogEntry.objects.count() == 2
    assert twice("send", form(submission="2"))["id"] != sent["id"]
    assert DownlinkMessageDelivery.objects.filter(kind=DownlinkMessageDelivery._meta.label_lower).count() == 2


def test_relayed_denm_stops_waiting_when_a_vehicle_has_it(admin_client):
    [pk] = hold("qk:12", model=RelayedMessage, sender="car")
    export = f"{list_url(RelayedMessage)}export/"

    Receipt.objects.create(delivery_id=pk, ue_id="a", refusal="No")
    assert b'"waiting"' in admin_client.get(export).getvalue()
    Receipt.objects.create(delivery_id=pk, ue_id="b")
    assert b'"some have it"' in admin_client.get(export).getvalue()
