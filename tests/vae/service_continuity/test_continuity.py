import json
from urllib.parse import quote

import pytest

from tests.support.conformance import ApiContract
from tests.support.contract import params
from tests.support.mocks import JSON, Mock
from tests.support.parties import OAuthClient, unique
from tests.support.receiver import HANG
from tests.support.server import Server
from tests.support.v1ae import tag
from tests.support.waiting import eventually

GEO_AREAS = "/vae-service-continuity/v1/geo-areas"


@pytest.fixture
def load_area(server, tmp_path):
    def load_area(*services, on=server, name=None):
        """A square in the South Atlantic, which no other test uses."""
        name = name or unique("area")
        ring = [[-22.5, -41], [-15, -41], [-15, -30], [-22.5, -30]]
        (tmp_path / "area.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
        on.vae("importareas", tmp_path / "area.json", "--id", name, "--services", ",".join(services))
        return name

    return load_area


def query(client, geo_id, service, **more):
    return client.http.get(f"{GEO_AREAS}/{quote(geo_id, safe='')}", params={"service-id": service} | more)


class TestApi(ApiContract):
    definition = "TS29486_VAE_ServiceContinuity"

    @pytest.fixture
    def steering(self, load_area, service):
        return {"path_parameters": {"geoId": load_area(service)}, "query": {"service-id": service}}


def test_answer_follows_the_areas_and_their_services(app, new_client, load_area, service):
    area = load_area(service, "other", name=unique("Süd/West ?#%"))

    assert query(app, area, service).json() == {"serviceIds": [service]}
    assert query(new_client("peer"), area, service, **{"supp-feat": "F"}).json() == {
        "serviceIds": [service],
        "suppFeat": "0",
    }
    assert [
        query(app, *miss).status_code for miss in ((area, "36"), ("nowhere", service), ("\0", service))
    ] == [404] * 3


def test_tile_is_served_if_areas_cover_half_of_it(app, load_area, service):
    load_area(service)

    covered = {"qk:211320": 1.0, "qk:21132": 0.67, "qk:211321": 0.33, "qk:2": 0.0}

    assert [query(app, tile, service).status_code for tile in covered] == [200, 200, 404, 404]
    assert query(app, "qk:211320", "another").status_code == 404


def test_rights_and_parameters_are_checked(app, fleet, new_client, load_area, service):
    area = load_area(service)
    uri = f"{GEO_AREAS}/{area}"

    assert app.http.get(uri, headers={"Authorization": ""}).status_code == 401
    assert query(fleet, area, service).status_code == 403
    assert query(new_client("peer", "--services", "36"), area, service).status_code == 403
    assert app.http.get(uri).json()["cause"] == "MANDATORY_QUERY_PARAM_MISSING"
    assert params(query(app, area, service, **{"supp-feat": "xyz"})) == ["query supp-feat"]
    assert params(query(app, area, [service, "36"])) == ["query service-id"]
    assert app.http.delete(uri).status_code == 405


def test_vehicle_learns_that_we_serve_it_or_that_nobody_does(server, load_area, service, vehicle):
    assert vehicle.do("discover", geoId=load_area(service), serviceId=service)["apiRoot"] == server.api
    assert vehicle.ask("discover", geoId="nowhere", serviceId=service)["problem"]["status"] == 404


def test_two_real_instances_name_each_other(
    server, template, tmp_path_factory, closing, add_remote, load_area, service, vehicle, new_xml_vehicle
):
    north = closing(Server(tmp_path_factory.mktemp("north"), template=template)).start()
    us_there = OAuthClient(north, "peer")
    closing(us_there.http)
    add_remote("vae-peer", north.api, us_there.credentials)
    area = load_area(service, on=north, name=unique("Nord/Ost"))
    xml_vehicle = new_xml_vehicle()

    assert vehicle.do("discover", geoId=area, serviceId=service)["apiRoot"] == north.api
    assert vehicle.ask("discover", geoId=area, serviceId="other")["problem"]["status"] == 404
    assert (
        xml_vehicle.do("local-service-info", xml_vehicle.me, tag("geo-id", area))["v2x-as-address"]
        == f"{north.api}/v1ae"
    )


class Peer(Mock):
    def serve(self, request):
        return 200, JSON, b'{"serviceIds": ["37"]}'


def test_peers_are_asked_in_parallel_and_answers_are_kept(closing, add_remote, new_vehicle):
    silent, willing = closing(Peer()), closing(Peer())
    silent.interfere = lambda request: HANG
    for peer in (silent, willing):
        add_remote("vae-peer", peer.root, peer.credentials)
    vehicles = [new_vehicle() for _ in range(5)]

    for vehicle in vehicles:
        vehicle.send("discover", id="d", geoId="north", serviceId="37")

    assert [vehicle.read()["apiRoot"] for vehicle in vehicles] == [willing.root] * 5
    assert vehicles[0].do("discover", geoId="north", serviceId="37")["apiRoot"] == willing.root
    assert [request.path for request in willing.receiver.requests] == [
        "/oauth2/token",
        f"{GEO_AREAS}/north?service-id=37",
    ]
    assert vehicles[0].ask("discover", geoId="north", serviceId="36")["problem"]["status"] == 504


def test_wrong_credentials_show_in_the_console(server, operator, closing, add_remote, vehicle):
    peer = closing(Peer())
    name = add_remote("vae-peer", peer.root, peer.credentials | {"client_secret": "hunter2"})

    assert vehicle.ask("discover", geoId="north", serviceId="37")["problem"]["status"] == 504

    eventually(
        lambda: (
            "gave no token: HTTP 401" in operator.http.get("/admin/outbox/remote/", params={"q": name}).text
        )
    )
    [row] = server.rows("outbox.Remote", "pk", name=name)
    assert "hunter2" not in operator.http.get(f"/admin/outbox/remote/{row['pk']}/change/").text
