from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.access.v1ae import documents
from apps.core.sbi.problems import Problem
from tests.support.contract import params
from tests.support.markers import assert_no_retry
from tests.support.parties import b64, from_now, unique
from tests.support.v1ae import MEDIA_TYPE, XmlVehicle, leaves, tag
from tests.support.v1ae_schema import NAMESPACE, OURS
from tests.support.waiting import ONE_STEP

XML = {"Content-Type": MEDIA_TYPE}


@pytest.fixture(params=[False, True], ids=["prose", "xsd"])
def either(request, new_xml_vehicle):
    return new_xml_vehicle(unique("car <&> ?é"), xsd=request.param)


@pytest.fixture
def car(new_xml_vehicle):
    return new_xml_vehicle()


def uplink(vehicle, service, text, *more):
    return vehicle.ask(
        "message-info", vehicle.me, tag("payload", b64(text)), tag("V2X-service-id", service), *more
    )


def id_list(group, *steps):
    members = (
        tag("group-member-id", tag("V2X-UE-id", ue_id), tag("group-scope", scope)) for ue_id, scope in steps
    )
    return "id-list-notification", tag("dynamic-group-id", group), *members


def test_downlink_comes_in_the_vehicles_spelling_and_its_answer_is_the_report(
    app, service, callback, subscription, either
):
    app.send(subscription, "ice", ueId=either.ue_id)

    message = either.receive()

    assert (
        message.items()
        >= {
            "": "message-info",
            "v2x-ue-id": either.ue_id,
            "payload": b64("ice"),
            "v2x-service-id": service,
        }.items()
    )
    assert (b"<v2x-ue-id><vaeString>" if either.xsd else b"<V2X-UE-id>car") in either.last.raw
    assert callback.wait_for(1) == ["SUCCESS"]


@pytest.mark.parametrize(
    ("result", "report"), [("success", "SUCCESS"), ("fail", "FAIL"), ("Failure", "FAIL")]
)
def test_report_may_follow_in_a_request(app, new_client, callback, subscription, either, result, report):
    either.receiver.answer = lambda request: 200
    app.send(subscription, "ice", ueId=either.ue_id)
    uri = either.receive()["message-reception-uri"]
    stranger = XmlVehicle(new_client("device", "--ids", "bus-*"), either.receiver)
    assert stranger.post(tag("message-info", tag("result", "success")), uri).status_code == 403
    assert either.post(tag("message-info", tag("result", "success")), uri + "x").status_code == 404

    assert either.post(tag("message-info", tag("result", result)), uri).status_code == 200

    assert callback.wait_for(1) == [report]


@pytest.mark.parametrize("answer", ["failure", 404, 204])
def test_refusal_or_no_report_is_fail(app, callback, subscription, car, answer):
    car.receiver.answer = lambda request: car.report(answer) if answer == "failure" else answer

    app.send(
        subscription, "ice", ueId=car.ue_id, **({"duration": from_now(ONE_STEP)} if answer == 204 else {})
    )

    assert callback.wait_for(1) == ["FAIL"]


def test_held_messages_arrive_in_order_through_an_outage(
    app, service, callback, subscription, fleet, new_receiver
):
    car = XmlVehicle(fleet, new_receiver())
    car.receiver.answer = lambda request: car.report("success") if car.receiver.requests else 503
    for number in range(10):
        app.send(subscription, number, ueId=car.ue_id)
        if number == 4:
            car.register(service)

    assert car.texts(11) == list("00123456789")
    assert callback.wait_for(10) == ["SUCCESS"] * 10


def test_location_tracking_decides_area_messages(
    app, service, callback, subscription, either, assert_no_downlink
):
    app.send(subscription, "held", geoId="tile-12")
    assert either.track("tile-12") == {"result": "success", "operation": "subscribe"}
    assert either.texts() == ["held"]
    app.send(subscription, "live", geoId="tile-12")
    assert either.receive()["geo-id"] == "tile-12"

    nested = tag("geographical-identifier", tag("geo-id", "tile-12"))
    either.do("location-tracking-info", either.me, nested, tag("operation", "unsubscribe"))
    app.send(subscription, "gone", geoId="tile-12")

    assert_no_downlink(either)


@pytest.mark.parametrize("holder", ["{}", tag("geographical-identifier", "{}")], ids=["bare", "in a holder"])
def test_location_tracking_takes_every_area_that_it_names(server, either, holder):
    def track(operation, *geo_ids):
        areas = holder.format("".join(tag("geo-id", each) for each in geo_ids))
        content = tag("location-tracking-info", either.me, areas, tag("operation", operation))
        either.post(content, valid=False)  # Clause 8.3 allows several, and the XSD one.
        return server.rows("devices.Device", "geo_ids", ue_id=either.ue_id)[0]["geo_ids"]

    assert track("subscribe", "a", "b", "c") == ["a", "b", "c"]
    assert track("subscribe", "d", "too long" * 40) == ["a", "b", "c"]
    assert track("unsubscribe", "a", "c") == ["b"]


@pytest.mark.parametrize("operation", ["subscribe", "unsubscribe"])
def test_failed_location_tracking_names_its_operation(either, operation):
    either.do("de-registration-info", either.me)

    answer = either.ask("location-tracking-info", either.me, tag("geo-id", "a"), tag("operation", operation))

    assert (answer["result"], answer["operation"]) == ("failure", operation)
    assert "not registered" in answer["reason"]


def test_two_values_where_one_belongs_are_refused_unless_they_agree(service, subscription, car):
    message = car.me, tag("payload", b64("x")), tag("V2X-service-id", service)
    member = tag("group-member-id", car.me, tag("group-scope", "joined"), tag("group-scope", "left"))
    refused = {
        "/v2x-service-id": tag("message-info", *message, tag("V2X-service-id", "other")),
        "/v2x-ue-id": tag("de-registration-info", car.me, tag("V2X-UE-id", "other")),
        "/geo-id": tag("local-service-info", car.me, tag("geo-id", "a"), tag("geo-id", "b")),
        "/group-scope": tag("id-list-notification", tag("dynamic-group-id", "g"), member),
    }

    assert [params(car.post(each)) for each in refused.values()] == [[each] for each in refused]
    repeats = tag("message-info", *message, car.me, tag("future", "1"), tag("future", "2"))
    assert leaves(car.post(repeats, valid=False).content)["result"] == "success"


def test_a_makers_own_elements_are_ignored(service, callback, subscription, either):
    uplink(either, service, "first", f'<payload xmlns="urn:maker">{b64("private")}</payload>')
    own = f'<de-registration-info xmlns="urn:maker">{either.me}</de-registration-info>'
    assert either.post(own).status_code == 400
    uplink(either, service, "second", '<V2X-service-id xmlns="urn:maker">other</V2X-service-id>')

    assert callback.texts(2) == ["first", "second"]


@pytest.mark.parametrize("namespace", ["", NAMESPACE, "urn:3gpp:ns:vaeinfo:2.0"])
def test_namespace_of_the_root_counts_as_the_standards_and_ours_is_read_in_any_ext(namespace):
    document = f"""<VAE-info xmlns="{namespace}" xmlns:m="urn:maker" xmlns:x="{OURS}"><a>
        <m:accepts>no<accepts>no</accepts></m:accepts><accepts>1</accepts><x:accepts>2</x:accepts>
        <anyExt><x:accepts>3</x:accepts><m:accepts>no</m:accepts></anyExt></a></VAE-info>"""

    [element] = documents.parse(document.encode()).children

    assert element.values("accepts")["accepts"] == ["1", "2", "3"]


def test_extensions_are_still_read_in_the_standards_namespace(server, fleet, service, car):
    registration = car.me, tag("reception-uri", car.receiver.uri), tag("V2X-service-id", service)
    content = tag("registration-info", *registration, tag("accepts", "file"))
    content += tag("position-info", car.me, tag("latitude", "1"), tag("longitude", "2"))

    answer = fleet.http.post(
        "/v1ae", content=f'<VAE-info xmlns="{NAMESPACE}">{content}</VAE-info>', headers=XML
    )

    assert leaves(answer.content)["result"] == "success success"
    assert server.rows("devices.Device", "accepts", ue_id=car.ue_id) == [{"accepts": ["file"]}]


def test_each_procedure_of_a_document_is_run_and_answered(service, callback, subscription, either):
    content = (
        tag("position-info", either.me, tag("latitude", "1"), tag("longitude", "2")),
        tag(
            "location-tracking-info", either.me, tag("geo-id", "too long" * 40), tag("operation", "subscribe")
        ),
        tag("service-discovery-info", either.me),
        tag("message-info", either.me, tag("payload", b64("ice")), tag("V2X-service-id", service)),
    )

    root = ElementTree.fromstring(either.post("".join(content)).content)

    assert [(each.tag.rpartition("}")[2], each.findtext("{*}result")) for each in root] == [
        ("location-tracking-info", "failure"),
        ("message-info", "success"),
        ("service-discovery-info", "success"),
        ("position-info", "success"),
    ]
    assert root[0].findtext("{*}operation") == "subscribe"
    assert root[0].findtext(f"{{*}}anyExt/{{{OURS}}}reason")
    assert callback.texts(1) == ["ice"]


def test_de_registration_removes_only_the_named_services(app, service, subscription, car):
    car.register("second")

    car.do("de-registration-info", car.me, tag("V2X-service-id", service))
    app.send(subscription, "dropped", ueId=car.ue_id)
    app.send(subscription, "kept", ueId=car.ue_id, serviceId="second")

    assert car.texts() == ["kept"]
    car.do("de-registration-info", car.me, tag("V2X-service-id", "second"))
    assert "not registered" in car.ask("de-registration-info", car.me)["reason"]


@pytest.mark.parametrize("how", ["withdrawn", "token revoked", "sender disabled"])
def test_what_waits_for_a_vehicle_stops(server, app, fleet, operator, subscription, car, how):
    car.receiver.answer = lambda request: (503, {"Retry-After": "2"})
    delivery = app.send(subscription, "x", ueId=car.ue_id)
    car.receive()

    if how == "withdrawn":
        app.http.delete(delivery)
    elif how == "token revoked":
        fleet.oauth("revoke", token=fleet.token)
    else:
        operator.act("clients.Client", "disable", app.pk)

    server.wait_for("outbox.Notification", subject=car.ue_id, state="cancelled")
    assert_no_retry(server, car.receiver)
    assert server.rows("outbox.Notification", "state", subject=car.ue_id) == [{"state": "cancelled"}]


def test_vehicle_can_change_between_the_two_interfaces(
    app, callback, subscription, vehicle, new_vehicle, new_xml_vehicle
):
    app.send(subscription, "first", ueId=vehicle.ue_id)
    vehicle.receive(ack=False)

    car = new_xml_vehicle(vehicle.ue_id)
    assert (vehicle.close_code(), car.texts(), callback.wait_for(1)) == (4409, ["first"], ["SUCCESS"])
    car.receiver.answer = lambda request: 503
    app.send(subscription, "second", ueId=car.ue_id)
    car.receive()

    assert new_vehicle(car.ue_id).texts() == ["second"]


def test_uplink_reaches_subscribers_and_is_reported(app, service, callback, either):
    app.subscribe(service, callback.uri, geoId="b")
    wish = (
        tag("message-reception-ind", "true"),
        tag("message-reception-uri", f"{either.receiver.root}/report"),
    )

    assert "No subscriber" in uplink(either, service, "outside", *wish)["reason"]
    assert uplink(either, service, "named", tag("geo-id", "a"), tag("geo-id", "b"), *wish) == {
        "result": "success"
    }
    either.track("b")
    uplink(either, service, "tracked")

    assert callback.texts(2) == ["named", "tracked"]
    assert {(body["ueId"], body["geoId"]) for body in callback.wait_for(2)} == {(either.ue_id, "b")}
    assert [either.receive()["result"] for _ in range(2)] == ["failure", "success"]
    assert either.last.path == "/report"


def test_token_limits_identities_and_services(server, app, new_client, new_receiver, service, subscription):
    buses = new_client("device", "--ids", "bus-*", "--services", f"{service},36")
    bus, car = XmlVehicle(buses, new_receiver(), unique("bus")), XmlVehicle(buses, new_receiver())
    discovery = tag("service-discovery-info", car.me)

    assert bus.register(service, "37").registered == {"result": "success", "v2x-service-id": service}
    assert (
        bus.do("service-discovery-info", bus.me).items() >= {"v2x-as-address": f"{server.api}/v1ae"}.items()
    )
    assert service in bus.do("service-discovery-info", bus.me)["v2x-service-id"].split()
    assert params(car.post(discovery)) == ["/v2x-ue-id"]
    assert XmlVehicle(app, new_receiver()).post(discovery).status_code == 403
    with server.http(headers=XML) as http:
        assert http.post("/v1ae", content=car.document(discovery)).status_code == 403
        assert (
            http.post(
                "/v1ae", content=car.document(discovery), headers={"Authorization": "Bearer x"}
            ).status_code
            == 401
        )


def test_one_group_mixes_both_kinds_of_vehicle(
    app, configure, callback, new_receiver, subscription, either, car, vehicle
):
    group, uri = configure(either, definition="a <b> \x01")
    mapping = either.receive()
    assert (either.last.method, mapping[""], mapping["group-definition"]) == (
        "PUT",
        "layer2-group-id-mapping",
        "a <b> \ufffd",
    )
    either.do(*id_list(group, (car.ue_id, "joined"), ("passer-by", "joined"), ("passer-by", "left")))
    vehicle.do("join", groupId=group)
    assert (
        car.receive()["layer2-group-id"]
        == vehicle.receive()["layer2GroupId"]
        == mapping["prose-layer2-group-id"]
    )
    assert [body.get("joinedUeIds") for body in callback.wait_for(3)] == [
        [car.ue_id, "passer-by"],
        None,
        [vehicle.ue_id],
    ]
    reports = new_receiver()

    app.send(subscription, "close up", groupId=group, notifUri=reports.uri)

    assert either.receive()["v2x-group-id"] == group
    assert car.texts() == vehicle.texts() == ["close up"]
    assert reports.wait_for(1) == ["SUCCESS"]
    app.http.delete(uri)
    assert (either.receive()["active"], car.receive()["active"], vehicle.receive()["active"]) == (
        "false",
        "false",
        False,
    )


def test_id_list_needs_the_leaders_or_each_members_identity(new_client, new_receiver, configure):
    group, _ = configure("lorry-1")
    bus = XmlVehicle(new_client("device", "--ids", "bus-*"), new_receiver())

    assert bus.post(tag(*id_list(group, ("bus-1", "joined"), ("car-1", "joined")))).status_code == 403
    bus.do(*id_list(group, ("bus-1", "joined")))
    assert bus.ask(*id_list("unknown", ("bus-1", "joined")))["result"] == "failure"


@pytest.mark.parametrize(
    ("encoding", "declared", "charset"),
    [
        ("utf-8-sig", "", ""),
        ("utf-16", "UTF-16", "utf-8"),
        ("latin-1", "ISO-8859-1", ""),
        ("latin-1", "", "iso-8859-1"),
    ],
)
def test_encodings_prefixes_and_unknown_elements_make_no_difference(
    fleet, service, callback, subscription, encoding, declared, charset
):
    ue_id = unique("sip:zoë")  # It belongs to the first client that uses it.
    declaration = f'<?xml version="1.0" encoding="{declared}"?>' if declared else ""
    document = f"""{declaration}<v:VAE-info xmlns:v="urn:3gpp:ns:vaeInfo:1.0"><future/><v:message-info x="1">
        <v:V2X-service-id> {service} </v:V2X-service-id><!-- note --><v:payload>AQ\r\nID</v:payload>
        <v:V2X-UE-id><v:vaeURI>{ue_id}</v:vaeURI></v:V2X-UE-id></v:message-info></v:VAE-info>"""
    media_type = f"application/xml; charset={charset}" if charset else MEDIA_TYPE

    response = fleet.http.post(
        "/v1ae", content=document.encode(encoding), headers={"Content-Type": media_type}
    )

    assert leaves(response.content)["result"] == "success"
    assert callback.wait_for(1)[0].items() >= {"ueId": ue_id, "payload": "AQID"}.items()


@pytest.mark.parametrize(
    ("document", "reason"),
    [
        ("", "not XML"),
        ("<VAE-info>", "not XML"),
        ('<?xml version="1.0" encoding="klingon"?><VAE-info/>', "not XML"),
        ('<!DOCTYPE a [<!ENTITY e "boom">]><VAE-info>&e;</VAE-info>', "DOCTYPE"),
        ("<a>" * 50_000, "32 levels"),
        (tag("VAE-info", "<a/>" * 20_000), "10000 elements"),
        ("<html/>", "root element"),
        ("<VAE-info><VRU-zone-id/></VAE-info>", "1 to 16 of registration-info"),
        (tag("VAE-info", "<message-info/>" * 17), "1 to 16 of"),
        (tag("VAE-info", tag("registration-info", tag("V2X-UE-id", "a"))), "/reception-uri is required"),
        (tag("VAE-info", tag("registration-info", tag("reception-uri", "file:///x"))), "http or https"),
        (tag("VAE-info", tag("message-info", tag("payload", "plain text"))), "/payload/0 must be base64"),
        (tag("VAE-info", tag("message-info", tag("result", "success"))), "message-reception-uri"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_document_is_400_with_the_reason(fleet, document, reason):
    response = fleet.http.post("/v1ae", content=document, headers=XML)

    assert (response.status_code, reason in response.json()["detail"]) == (400, True), response.text


def test_size_and_media_type_are_limited(fleet):
    assert fleet.http.post("/v1ae", content=" " * (1024 * 1024 + 1), headers=XML).status_code == 413
    assert fleet.http.post("/v1ae", json={}).status_code == 415


@given(st.text(), st.sampled_from([documents.PROSE, documents.XSD]))
def test_any_text_stays_text_in_what_we_write(text, dialect):
    written = documents.write(dialect, ("message-info", [("V2X-UE-id", text)]))

    [[element]] = ElementTree.fromstring(written.encode())
    assert "".join(element.itertext()) == documents.NOT_XML.sub("\ufffd", text)


@given(
    st.lists(
        st.sampled_from(
            [b"<a>", b"</a>", b"<b/>", b"&", b"&#0;", b"<![CDATA[", b"]]>", b"\xff", b"<?xml ", b"x"]
        )
    )
)
def test_any_bytes_are_a_document_or_a_problem(pieces):
    try:
        outcome = documents.parse(b"".join(pieces)).name
    except Problem as problem:
        outcome = problem.status
    assert outcome in ("a", "b", 400)
