"""The three gateways beside the server, on real bearers."""

import secrets

import pytest

from tests.support.markers import assert_no_message
from tests.support.messaging import FAILURE, SUCCESS, caller, report_on, to, ue
from tests.support.mosquitto import MqttDevice
from tests.support.parties import unique
from tests.support.waiting import ONE_STEP, SEVERAL_STEPS, eventually

pytestmark = [
    pytest.mark.usefixtures("gateways"),
    pytest.mark.own_server(
        "bearers",
        VAE_SMS_SOURCE="Water",
        VAE_SMS_ROUTES="12345=routed-as",
        VAE_SMPP_KEEP_ALIVE=1,
        VAE_SMPP_TIMEOUT=ONE_STEP,
        VAE_GATEWAY_LIFETIME=ONE_STEP + SEVERAL_STEPS,  # A message outlasts a time-out and a new bind.
    ),
]
THROTTLED, INVALID_DESTINATION = 0x58, 0x0B


@pytest.fixture
def load(server, tmp_path):
    def load(ue_id, gateway, msisdn=""):
        (tmp_path / "devices.csv").write_text(f"ueId,gateway,MSISDN\n{ue_id},{gateway},{msisdn}\n")
        server.vae("importdevices", tmp_path / "devices.csv")

    return load


class Phone:
    def __init__(self, smsc):
        self.smsc, self.ue_id, self.number = smsc, unique("meter"), f"447700{secrets.randbelow(10**6):06d}"

    def sms(self, count=1):
        return self.smsc.wait_for("submit_sm", count, destination_addr=self.number)

    def receipt(self, sms, state):
        text = f"id:{sms['answer']['message_id']} sub:001 dlvrd:001 stat:{state} err:000 text:stat:DELIVRD"
        assert self.smsc.deliver(esm_class=4, source_addr=self.number, text=text) == 0

    def send(self, text, number="12345", **fields):
        return self.smsc.deliver(source_addr=self.number, destination_addr=number, text=text, **fields)


@pytest.fixture
def phone(smsc, load):
    phone = Phone(smsc)
    load(phone.ue_id, "sms", f"+{phone.number[:2]} {phone.number[2:]}")
    return phone


@pytest.fixture
def sensor(broker, load, closing):
    sensor = closing(MqttDevice(broker, prefix="msgin5g", will=False))
    load(sensor.ue_id, "mqtt")
    return sensor


class TestSms:
    @pytest.mark.parametrize(
        ("text", "coding", "parts"),
        [("Grüße @ §5 {€}", 0, 1), ("a" * 160, 0, 1), ("`水`", 8, 1), ("€" * 81, 0, 2), ("😀" * 67, 8, 3)],
        ids=["gsm", "full", "ucs-2", "long gsm", "long ucs-2"],
    )
    def test_text_arrives_and_success_waits_for_every_receipt(self, billing, phone, text, coding, parts):
        sent = billing.send(ue(phone), text, delivStReqInd=True)

        *earlier, last = all_parts = phone.sms(parts)
        assert "".join(sms["text"] for sms in all_parts) == text
        assert (last["data_coding"], last["source_addr"], last["dest_addr_ton"]) == (coding, "Water", 1)
        if earlier:
            assert [sms["udh"][-3:] for sms in all_parts] == [
                [last["udh"][-3], parts, n + 1] for n in range(parts)
            ]
        for sms in earlier:
            phone.receipt(sms, "DELIVRD")
        phone.receipt(last, "ACCEPTD")
        marker = billing.send(
            ue(phone), "marker", delivStReqInd=True
        )  # One phone's reports keep their order.
        phone.receipt(phone.sms(parts + 1)[parts], "DELIVRD")
        assert billing.receiver.wait_for(1) == [report_on(marker, SUCCESS, oriAddr=ue(phone))]
        phone.receipt(last, "DELIVRD")
        assert billing.receiver.wait_for(2)[1:] == [report_on(sent, SUCCESS, oriAddr=ue(phone))]

    def test_each_way_of_failing_is_reported(self, smsc, load, billing, phone):
        billing.send(ue(phone), "lost", delivStReqInd=True)
        phone.receipt(phone.sms()[0], "UNDELIV")
        smsc.order(answers=[INVALID_DESTINATION])
        billing.send(ue(phone), "refused", delivStReqInd=True)
        billing.receiver.wait_for(2)
        billing.send(ue(phone), "x" * 5000, delivStReqInd=True)
        billing.receiver.wait_for(3)
        load(numberless := unique("meter"), "sms")
        billing.send(ue(numberless), delivStReqInd=True)

        causes = ("UNDELIV", "Invalid Destination", "limit of 16 SMS", "no MSISDN")
        for report, cause in zip(billing.receiver.wait_for(4), causes, strict=True):
            assert (report["delivSt"], cause in report["failureCause"]) == (FAILURE, True), report

    def test_throttled_parts_are_sent_later_once_and_in_order(self, smsc, billing, phone):
        smsc.order(answers=[0, THROTTLED])
        for text in ("a" * 153 + "b" * 10, "c"):
            billing.send(ue(phone), text)

        assert [(sms["text"][0], "message_id" in sms["answer"]) for sms in phone.sms(4)] == [
            ("a", True),
            ("b", False),
            ("b", True),
            ("c", True),
        ]

    @pytest.mark.parametrize("fault", ["drop", "deaf"])
    def test_it_binds_again_and_goes_on(self, smsc, billing, phone, fault):
        smsc.wait_for("enquire_link")
        binds = len(smsc.got("bind_transceiver"))

        smsc.order(**{fault: True})
        billing.send(ue(phone), "after")

        assert phone.sms()[0]["text"] == "after"
        assert len(smsc.got("bind_transceiver")) == binds + 1

    def test_incoming_sms_are_joined_and_routed_by_number(self, new_application, phone):
        routed = new_application(name="routed-as")
        phone.send("Zähler {7}€", data_coding=0)
        phone.send("界", data_coding=8, udh=[5, 0, 3, 9, 2, 2])
        phone.send("界", data_coding=8, udh=[5, 0, 3, 9, 2, 2])
        phone.send("世", data_coding=8, udh=[5, 0, 3, 9, 2, 1])
        for number, text in ((1, "s"), (2, "ar")):
            phone.send(
                text, data_coding=0, sar_msg_ref_num=300, sar_total_segments=2, sar_segment_seqnum=number
            )

        assert routed.payloads(3) == ["Zähler {7}€", "世界", "sar"]
        assert routed.receiver.accepted[0].body["oriAddr"] == ue(phone)
        routed.send(ue(phone))
        assert phone.sms()[0]["source_addr"] == "12345"
        routed.http.delete(routed.uri)

    def test_reply_goes_to_the_last_sender_and_a_failure_comes_back_by_sms(
        self, server, smsc, billing, phone
    ):
        assert Phone(smsc).send("from a stranger") != 0
        phone.send("to nobody", "999")
        assert phone.sms()[0]["text"] == "Not delivered: It names no recipient"
        billing.send(ue(phone), "Reading?")
        phone.sms(2)

        phone.send("42", "999")

        assert billing.payloads() == ["42"]
        eventually(lambda: not server.rows("outbox.Notification", client=billing.client.pk, ended_at=None))
        billing.http.delete(billing.uri)
        phone.send("43", "999")
        assert phone.sms(3)[2]["text"] == "Not delivered: There is no such AS here"


class TestMqtt:
    def test_only_the_devices_own_word_is_success(self, billing, sensor, phone):
        silent = billing.send(ue(sensor), "unconfirmed", delivStReqInd=True)
        confirmed = billing.send(ue(sensor), "confirmed", delivStReqInd=True)
        assert [sensor.read()["payload"] for _ in "ab"] == ["unconfirmed", "confirmed"]
        sms = billing.send(ue(phone), "no receipt", delivStReqInd=True)

        sensor.publish({"msgId": confirmed["msgId"], "delivSt": SUCCESS})

        first, *failures = billing.receiver.wait_for(3)
        assert first == report_on(confirmed, SUCCESS, oriAddr=ue(sensor))
        # Each gateway has its own clock, so the two failures come in either order.
        reports = {report["msgId"]: report for report in failures}
        assert reports[silent["msgId"]]["delivSt"] == reports[sms["msgId"]]["delivSt"] == FAILURE
        assert "not confirmed" in reports[silent["msgId"]]["failureCause"]

    def test_device_sends_json_or_plain_text_and_gets_reports(self, billing, sensor):
        billing.send(ue(sensor))
        sensor.read()
        message = {"destAddr": billing.address, "msgId": "1", "payload": "a", "delivStReqInd": True}
        for content in (message | {"oriAddr": ue("another")}, message, "21.5", '{"t": 21.5}'):
            sensor.publish(content)

        assert billing.payloads(3) == ["a", "21.5", '{"t": 21.5}']
        received = billing.receiver.accepted[0].body
        assert received["oriAddr"] == ue(sensor)
        billing.post("report", report_on(received))
        assert sensor.read() == report_on(received, oriAddr=billing.address)

    @pytest.mark.parametrize(
        ("content", "cause"),
        [
            (b"\xff\x00", "not UTF-8"),
            ({"payload": 5}, "/payload must be a string"),
            ({"payload": "x", "destAddr": to("AS", "nobody")}, "no such AS"),
            ({"msgId": "never", "delivSt": SUCCESS}, "names no message"),
        ],
    )
    def test_device_learns_what_went_wrong(self, sensor, content, cause):
        sensor.publish(content)

        assert cause in sensor.read()["failureCause"]

    def test_message_waits_for_a_subscriber_through_a_broker_restart(
        self, server, broker, load, billing, closing
    ):
        load("a/b", "mqtt")
        billing.send(ue("a/b"), "kept")
        eventually(
            lambda: server.rows("gateways.Parcel", "pk", ue_id="a/b", problem__contains="not subscribed")
        )
        broker.close()
        broker.start()

        assert closing(MqttDevice(broker, "a/b", "msgin5g", will=False)).read()["payload"] == "kept"


class TestBroadcast:
    def test_it_reaches_those_connected_in_the_area_and_their_reports_return(self, billing, new_vehicle):
        area = unique("area")
        inside, outside = new_vehicle(), new_vehicle()
        inside.do("subscribe", geoId=area)

        sent = billing.send(to("BC", area), "flood", delivStReqInd=True)

        frame = inside.receive(ack=False)
        assert (frame["payload"], frame["destAddr"]) == ("flood", to("BC", area))
        assert outside.ask("report", **report_on(frame))["type"] == "error"
        inside.do("report", **report_on(frame))
        assert billing.receiver.wait_for(1) == [report_on(sent, oriAddr=ue(inside))]
        late = new_vehicle()
        late.do("subscribe", geoId=area)
        assert_no_message(billing, late, outside)

    def test_empty_area_is_reported(self, billing):
        billing.send(to("BC", unique("desert")), delivStReqInd=True)

        assert billing.receiver.wait_for(1)[0]["delivSt"] == FAILURE

    @pytest.mark.parametrize("narrowing", ["grpSrvId", "msgTopic"])
    def test_group_or_topic_narrows_it(self, server, operator, new_vehicle, narrowing, billing):
        area, name = unique("area"), unique("name")
        both, in_area, in_group = vehicles = [new_vehicle() for _ in range(3)]
        operator.set_group(name, [both.ue_id, in_group.ue_id])
        for vehicle, wish in (
            (both, "geoId"),
            (both, "msgTopic"),
            (in_area, "geoId"),
            (in_group, "msgTopic"),
        ):
            vehicle.do("subscribe", **{wish: area if wish == "geoId" else name})
        assert_no_message(billing, *vehicles)  # The link knows their groups and topics by then.
        body = {"oriAddr": to("AS", "x"), "destAddr": to("BC", area), "msgId": name, narrowing: name}

        for number in (2, 1, 1):
            part = {
                "payload": str(number),
                "segInd": True,
                "segParams": {"segNumb": number, "totalSegCount": 2},
            }
            assert (
                caller(server, "broadcast")
                .http.post("/msgg-bgdelivery/v1/deliver-message", json=body | part)
                .status_code
                == 204
            )

        assert both.receive()["payload"] == "12"
        assert_no_message(billing, *vehicles)
