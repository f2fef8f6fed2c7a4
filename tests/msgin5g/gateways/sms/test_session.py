"""Binds, limits and faults of the SMPP session."""

import random
import socket
import struct

import pytest
import trustme

from apps.core.devices.models import Device
from apps.msgin5g.gateways.models import Parcel
from apps.msgin5g.gateways.sms import messages
from tests.support.sms_centre import PASSWORD, Smsc
from tests.support.sms_gateway import ANNA, add_devices, keep, reaches
from tests.support.waiting import eventually

pytestmark = pytest.mark.any_mode

LONG = "twelve-chars"
TEMPORARY, PERMANENT, REJECTED = 0x64, 0x65, 0x66
ADDRESSES = b"\0\1\1" + ANNA.encode() + b"\0\0\00012345\0"
FROM_ANNA = {"source_addr": ANNA, "destination_addr": "12345"}


class TestLogin:
    def test_long_fields_are_sent_whole(self, gateway, smsc):
        smsc.order(password=LONG)
        name, kind, source = "a-system-id-of-21-chs", "a-system-type-of-19", "1234567890" * 2 + "1"
        url = smsc.url.replace(f"vae:{PASSWORD}", f"{name}:{LONG}") + f"/{kind}"

        gateway.start(VAE_SMPP_URL=url, VAE_SMS_SOURCE=source, VAE_SMS_ROUTES={})
        keep("anna")

        assert smsc.wait_for("submit_sm")[0]["source_addr"] == source
        [bind] = smsc.got("bind_transceiver")
        assert (bind["system_id"], bind["password"], bind["system_type"]) == (name, LONG, kind)

    @pytest.mark.parametrize("hang_up", [False, True])
    def test_centre_that_takes_only_8_characters_gets_them_with_a_warning(
        self, gateway, smsc, caplog, hang_up
    ):
        smsc.order(password=LONG[:8], hangUp=hang_up)

        gateway.start(VAE_SMPP_URL=smsc.url.replace(PASSWORD, LONG))
        smsc.order(drop=True)

        assert [bind["password"] for bind in smsc.wait_for("bind_transceiver", 3)] == [LONG, *[LONG[:8]] * 2]
        assert "password cut to 8 characters" in caplog.text
        assert LONG[:8] not in caplog.text

    def test_refusal_names_the_long_field(self, gateway, smsc):
        gateway.start(bound=False, VAE_SMPP_URL=smsc.url.replace(PASSWORD, LONG))

        eventually(lambda: "Invalid Password" in (gateway.problem() or ""))
        assert "password cut to 8 characters" in gateway.problem()

    def test_password_outside_latin_1_is_a_refusal_and_no_crash(self, gateway, smsc):
        gateway.start(bound=False, VAE_SMPP_URL=smsc.url.replace(PASSWORD, "%E2%82%AC"))

        assert eventually(lambda: "Invalid Password" in (gateway.problem() or ""))

    @pytest.mark.parametrize(
        ("scheme", "problem"), [("smpp", "does not answer bind_transceiver"), ("smpps", "TimeoutError")]
    )
    def test_centre_that_takes_the_connection_and_says_nothing_is_given_up(self, gateway, scheme, problem):
        with socket.create_server(("127.0.0.1", 0)) as silent:
            url = f"{scheme}://vae:{PASSWORD}@127.0.0.1:{silent.getsockname()[1]}"
            gateway.start(bound=False, VAE_SMPP_URL=url, VAE_SMPP_TIMEOUT=0.2)

            assert eventually(lambda: problem in (gateway.problem() or ""))

    def test_login_goes_over_tls_only_to_a_trusted_centre(self, gateway, closing, tmp_path):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        secure = closing(Smsc(authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes()))
        gateway.start(bound=False, VAE_SMPP_URL=secure.url)
        eventually(lambda: "issuer certificate" in (gateway.problem() or ""))
        gateway.close()

        gateway.start(VAE_SMPP_URL=secure.url, VAE_EGRESS_CA_FILE=tmp_path / "ca.pem")
        gateway.send("anna")

        assert secure.wait_for("submit_sm")
        assert len(secure.got("bind_transceiver")) == 1

    def test_centre_without_transceivers_is_served_by_two_binds(self, gateway, smsc):
        smsc.order(transceiver=False)
        gateway.start(bound=False)
        eventually(lambda: "VAE_SMPP_BIND=separate" in (gateway.problem() or ""))
        gateway.close()

        gateway.start(VAE_SMPP_BIND="separate")
        sent = gateway.send("anna", "c1")
        gateway.receipt("id:c1 stat:DELIVRD")
        reaches(sent, "done")
        smsc.order(drop=True)  # The receiver alone.

        assert smsc.wait_for("bind_receiver", 2)

    def test_receiver_may_have_its_own_url(self, gateway, smsc):
        gateway.start(VAE_SMPP_RECEIVER_URL=smsc.url.replace("vae:", "inbound:"))

        names = [smsc.wait_for(bind)[0]["system_id"] for bind in ("bind_transmitter", "bind_receiver")]
        assert names == ["vae", "inbound"]


class TestSubmitting:
    @pytest.mark.parametrize("window", [1, 12])
    def test_window_is_filled_and_never_exceeded(self, gateway, smsc, window):
        numbers = {f"meter-{n}": f"4477009002{n:02d}" for n in range(window + 2)}
        add_devices(**numbers)
        for name in numbers:
            keep(name)
        smsc.order(hold=True)

        gateway.start(bound=False, VAE_SMPP_WINDOW=window)
        smsc.wait_for("submit_sm", window)
        smsc.deliver(text="after the first round", **FROM_ANNA)
        smsc.order(hold=False)

        assert max(sms["held"] for sms in smsc.wait_for("submit_sm", len(numbers))) == window - 1

    def test_ton_and_npi_can_be_set(self, gateway, smsc):
        add_devices(abroad="12025550143")
        kinds = {"SOURCE_TON": 3, "SOURCE_NPI": 9, "DEST_TON": 2, "DEST_NPI": 8}
        gateway.start(VAE_PHONE_REGION="GB", **{f"VAE_SMPP_{name}": value for name, value in kinds.items()})

        gateway.send("anna"), gateway.send("abroad")

        fields = ("source_addr_ton", "source_addr_npi", "dest_addr_ton", "dest_addr_npi", "destination_addr")
        assert [[sms[name] for name in fields] for sms in smsc.wait_for("submit_sm", 2)] == [
            [3, 9, 2, 8, "7700900101"],
            [3, 9, 1, 1, "12025550143"],
        ]

    def test_temporary_error_is_tried_again(self, gateway, smsc):
        smsc.order(answers=[TEMPORARY])
        gateway.start()

        gateway.send("anna")

        assert len(smsc.wait_for("submit_sm", 2)) == 2

    def test_generic_nack_without_a_status_is_a_refusal(self, gateway, smsc):
        smsc.order(answers=["nack"])
        gateway.start()

        assert "refused" in reaches(keep("anna", report=False), "failed").problem

    def test_sms_that_the_centre_never_answers_stands_back_for_others(self, gateway, smsc):
        smsc.order(answers=["none", "none"])
        unanswered = keep("anna")
        gateway.start(bound=False, VAE_SMPP_TIMEOUT=0.5)
        smsc.wait_for("submit_sm", 2)

        gateway.send("boris")

        assert "did not answer" in Parcel.objects.get(pk=unanswered.pk, stage="waiting").problem

    def test_device_that_lost_its_number_fails_with_that_cause(self, gateway):
        parcel = keep("anna")
        Device.objects.filter(ue_id="anna").update(msisdn="")
        gateway.start()

        assert "no MSISDN" in reaches(parcel, "failed").problem

    def test_message_that_cannot_be_written_fails_alone(self, gateway):
        broken = keep("anna")
        Parcel.objects.update(document=broken.document | {"payload": 5})
        gateway.start()

        gateway.send("anna")

        assert "internal error" in reaches(broken, "failed").problem


class TestWhatTheCentreSends:
    def test_pdu_that_cannot_be_read_is_refused_alone(self, gateway, smsc):
        gateway.start()
        bodies = {
            "empty": b"",
            "address without its end": ADDRESSES[:8],
            "no more than addresses": ADDRESSES,
            "text shorter than its length": ADDRESSES + bytes(9) + b"\x09cut",
            "length without a text": ADDRESSES + bytes(9) + b"\x09",
            "payload shorter than its length": ADDRESSES + bytes(10) + b"\x04\x24\0\x09cut",
            "header longer than the text": ADDRESSES + b"\x40" + bytes(8) + b"\x03\x09\0\3",
        }

        assert {name: smsc.write(5, body) for name, body in bodies.items()} == dict.fromkeys(
            bodies, PERMANENT
        )
        assert smsc.write(5, ADDRESSES + bytes(9) + b"\2ok" + b"\x14\0\0\1x" + b"\x14\1\0\x09cut") == 0
        assert gateway.received() == ["ok"]
        assert len(smsc.got("bind_transceiver")) == 1

    def test_impossible_length_gets_a_nack_and_a_new_session(self, gateway, smsc):
        gateway.start()

        smsc.order(raw=struct.pack(">LLLL", 2**31, 5, 0, 7).hex())

        assert smsc.wait_for("generic_nack", command_status=2, sequence_number=7)
        smsc.wait_for("bind_transceiver", 2)
        assert gateway.receive("after") == 0

    def test_damaged_pdus_are_each_answered_and_the_session_goes_on(self, gateway, smsc, caplog):
        gateway.start()
        gateway.send("anna", "b1")
        tlvs = b"\0\x1e\0\3b1\0" + b"\4\x27\0\1\5" + b"\4\x23\0\3\3\0\1" + b"\2\x0e\0\1\2" + b"\2\x0f\0\1\1"
        wholes = [
            (5, ADDRESSES + b"\4" + bytes(8) + b"\x12id:b1 stat:UNDELIV" + tlvs),
            (5, ADDRESSES + b"\x40" + bytes(6) + b"\x08\0\x08\5\0\3\1\2\1\0a"),
            (0x103, ADDRESSES + bytes(3) + b"\4\x24\0\2hi" + tlvs[7:]),
        ]
        chance, raw = random.Random(1), b""
        for number in range(1, 151):
            kind, whole = chance.choice(wholes)
            body = bytearray(whole)
            for _ in range(chance.randint(1, 3)):
                body[chance.randrange(len(body))] = chance.choice([0, 1, 0x1B, 0xFF, chance.randrange(256)])
            body = body[: chance.choice([None, None, chance.randrange(len(body))])]
            raw += struct.pack(">LLLL", 16 + len(body), kind, 0, number) + body

        smsc.order(raw=raw.hex())

        def answers():
            return smsc.got("deliver_sm_resp") + smsc.got("data_sm_resp")

        eventually(lambda: len(answers()) == 150)
        assert {answer["command_status"] for answer in answers()} == {0, PERMANENT, REJECTED}
        assert len(smsc.got("bind_transceiver")) == 1
        assert "Traceback" not in caplog.text

    def test_sms_that_cannot_be_stored_stays_with_the_centre(self, gateway, smsc, monkeypatch):
        gateway.start()
        with monkeypatch.context() as patch:
            patch.setattr(messages, "incoming", lambda *arguments, **more: 1 / 0)
            assert gateway.receive("first") == TEMPORARY

        assert gateway.receive("second") == 0
        assert len(smsc.got("bind_transceiver")) == 1

    def test_unknown_command_gets_a_nack_and_an_alert_gets_no_answer(self, gateway, smsc):
        gateway.start()

        smsc.order(
            deliver=[{"command": "alert_notification", "source_addr": ANNA}, {"command": "enquire_link"}]
        )
        smsc.wait_for("enquire_link_resp")

        assert smsc.got("generic_nack") == []
        assert smsc.write(0x10200, b"vendor", answer="generic_nack") == 3

    def test_unbind_is_answered_after_what_came_before_it(self, gateway, smsc):
        gateway.start()

        smsc.order(deliver=[*({"text": text, **FROM_ANNA} for text in "abc"), {"command": "unbind"}])

        smsc.wait_for("bind_transceiver", 2)
        answers = [pdu["command"] for pdu in smsc.pdus if pdu["command"].endswith("_resp")]
        assert answers == [*["deliver_sm_resp"] * 3, "unbind_resp"]
        assert gateway.received() == ["a", "b", "c"]

    @pytest.mark.parametrize("fault", ["deaf", "unbound"])
    def test_idle_receiver_that_the_centre_forgot_binds_again(self, gateway, smsc, fault):
        gateway.start(VAE_SMPP_BIND="separate", VAE_SMPP_KEEP_ALIVE=0.1, VAE_SMPP_TIMEOUT=0.5)

        smsc.order(**{fault: True})

        assert smsc.wait_for("bind_receiver", 2)
