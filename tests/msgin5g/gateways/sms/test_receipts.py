"""A receipt concludes the SMS that it is about, and no other."""

import struct
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.django import TestCase

from apps.core.devices.models import Device
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.models import Parcel, SmsPart
from apps.msgin5g.gateways.sms import messages
from apps.msgin5g.gateways.sms.models import SmsReceipt
from tests.support.sms_gateway import ANNA, BORIS, add_devices, keep, reaches, stages

DELIVERED, UNDELIVERABLE = 2, 5


@pytest.mark.any_mode
class TestFromTheCentre:
    def test_address_decides_between_an_id_in_hex_and_one_in_decimal(self, gateway):
        gateway.start()
        sent = gateway.send("anna", "10"), gateway.send("boris", "16")

        gateway.receipt("id:16 stat:DELIVRD")

        assert stages(*sent) == ["done", "sent"]

    def test_receipt_that_fits_two_sms_waits_until_another_shows_the_format(self, gateway):
        gateway.start()
        sent = gateway.send("anna", "10"), gateway.send("anna", "16")

        gateway.receipt("id:16 stat:DELIVRD")
        assert stages(*sent) == ["sent", "sent"]
        assert "VAE_SMPP_ID_FORMAT" in reaches(sent[0], "sent").problem
        gateway.receipt("id:22 stat:UNDELIV")

        assert stages(*sent) == ["done", "failed"]

    def test_tlv_decides_between_two_sms_to_one_device(self, gateway):
        gateway.start()
        sent = gateway.send("anna", "10"), gateway.send("anna", "16"), gateway.send("anna", "22")

        gateway.receipt("id:22 stat:DELIVRD", receipted_message_id="16")

        assert stages(*sent) == ["sent", "done", "sent"]

    def test_each_form_of_receipt_is_read(self, gateway):
        gateway.start()
        forms = {
            "a1": {"command": "data_sm", "receipted_message_id": "a1", "message_state": DELIVERED},
            "a2": {"command": "data_sm", "message_payload": b"id:a2 stat:DELIVRD"},
            "a3": {"receipted_message_id": "a3", "message_state": DELIVERED},
            "a4": {"receipted_message_id": "a4", "message_state": DELIVERED, "esm_class": 0},
            "00A5": {"text": "ID:0000a5 Sub:1 Stat:Delivered Err:0 Text:x"},
            "a6": {"text": "id:a6 stat:DELIVRD", "data_coding": 8},
            "a7": {"text": b"id:a7 stat:DELIVRD", "data_coding": 8},
            "a8": {"text": "id:168 stat:DELIVRD", "source_addr": "12345", "destination_addr": ANNA},
            "a9": {"text": "id:169 stat:DELIVRD", "source_addr": "07700900101"},
            "aa": {"text": "id:aa stat:DELIVRD", "source_addr": ""},
            "0": {"text": "id:0000 stat:DELIVRD"},
        }
        for name, form in forms.items():
            sent = gateway.send("anna", name)

            assert gateway.smsc.deliver(**{"esm_class": 4, "source_addr": ANNA} | form) == 0
            assert stages(sent) == ["done"], form
        assert gateway.received() == []

    def test_id_in_a_tlv_without_its_nul_keeps_its_last_digit(self, gateway):
        gateway.start()
        sent = gateway.send("anna", "7"), gateway.send("anna", "7f")
        tlvs = struct.pack(">HH3sHH2sHHL", 0x1400, 3, b"abc", 0x1E, 2, b"7f", 0x427, 4, DELIVERED)

        assert gateway.smsc.write(5, b"\0\1\1" + ANNA.encode() + b"\0\0\0\0\4" + bytes(9) + tlvs) == 0

        assert stages(*sent) == ["sent", "done"]

    def test_only_a_final_state_concludes(self, gateway):
        gateway.start()
        sent = gateway.send("anna", "0")

        for state in ("ENROUTE", "ACCEPTD", "ACCEPTED", "BUFFRED", "ACKED", "", " err:000 text:stat:DELIVRD"):
            gateway.receipt(f"id:0 stat:{state}")
        gateway.receipt("id:0 err:000 text:stat:DELIVRD")
        gateway.receipt("stat:DELIVRD")
        gateway.receipt("id:0 stat:UNDELIV err:027", esm_class=0x20)  # The centre will try again.
        assert stages(sent) == ["sent"]
        gateway.receipt(receipted_message_id="0", message_state=UNDELIVERABLE, network_error_code="\3\0\x1b")

        assert reaches(sent, "failed").problem == "The SMS centre reports UNDELIV, error 27"
        other = gateway.send("anna", "b2")
        gateway.receipt("id:b2 stat:EXPIRED", network_error_code="034")
        assert reaches(other, "failed").problem == "The SMS centre reports EXPIRED, error 034"

    @pytest.mark.parametrize("bind", ["transceiver", "separate"])
    def test_receipt_may_overtake_the_response_that_names_its_sms(self, gateway, smsc, bind):
        gateway.start(VAE_SMPP_BIND=bind)
        smsc.order(hold=True, ids=["b1"])
        parcel = keep("anna")
        smsc.wait_for("submit_sm")

        receipt = {"esm_class": 4, "source_addr": ANNA, "text": "id:b1 stat:DELIVRD"}
        smsc.order(deliver=[receipt, {"command": "enquire_link"}])
        smsc.wait_for("enquire_link_resp")
        smsc.order(hold=False)

        assert reaches(parcel, "done")


def sent(device, *names, text="hello", report=True):
    parcel = keep(device, text, report)
    for number, name in enumerate(names, 1):
        messages.submitted(parcel, number, name)
    parcels.handed_on(parcel)
    return parcel


class TestMatching:
    @pytest.fixture(autouse=True)
    def _devices(self, db):
        add_devices(anna=ANNA, boris=BORIS)

    @pytest.mark.parametrize(
        ("setting", "expected"),
        [
            ("auto", ["sent", "sent", "sent"]),
            ("hex-decimal", ["done", "sent", "sent"]),
            ("same", ["sent", "done", "sent"]),
            ("decimal-hex", ["sent", "sent", "done"]),
        ],
    )
    @pytest.mark.parametrize("source", [ANNA, ""])
    def test_setting_names_the_format(self, settings, setting, source, expected):
        settings.VAE_SMPP_ID_FORMAT = setting
        three = [sent("anna", name) for name in ("10", "16", "22")]

        messages.receipt("16", source, "")

        assert stages(*three) == expected

    @pytest.mark.parametrize(("setting", "given"), [("hex-decimal", "10"), ("decimal-hex", "16")])
    def test_id_that_comes_in_both_bases_is_not_converted_again(self, settings, setting, given):
        settings.VAE_SMPP_ID_FORMAT = setting
        each = {name: sent("anna", name) for name in ("a", "10", "16", "22")}

        messages.receipt("16", ANNA, "", tagged_id="10")

        assert [name for name, parcel in each.items() if stages(parcel) == ["done"]] == [given]

    @pytest.mark.parametrize("source", [ANNA, ""])
    def test_ids_that_are_quoted_as_given_need_no_setting(self, source):
        both = sent("anna", "10"), sent("anna", "16")

        messages.receipt("16", source, "lost")
        messages.receipt("10", source, "")

        assert stages(*both) == ["done", "failed"]

    @pytest.mark.parametrize(("tagged", "expected"), [("10", ["done", "sent"]), ("16", ["sent", "sent"])])
    def test_tlv_alone_is_the_given_id_unless_it_may_be_one_in_decimal(self, tagged, expected):
        both = sent("anna", "10"), sent("anna", "16")

        messages.receipt("", ANNA, "", tagged_id=tagged)

        assert stages(*both) == expected

    def test_receipts_go_with_their_message(self):
        sent("anna", "10"), sent("anna", "16")
        messages.receipt("16", ANNA, "")
        assert SmsReceipt.objects.get().held
        Parcel.objects.update(expires_at=datetime(2000, 1, 1, tzinfo=UTC))

        parcels.purge_parcels()

        assert not SmsReceipt.objects.exists()

    def test_repeated_receipt_does_not_reach_a_later_sms(self):
        sent("anna", "10")
        messages.receipt("16", ANNA, "")
        later = sent("anna", "16")

        messages.receipt("16", ANNA, "")

        assert stages(later) == ["sent"]

    def test_receipt_from_another_device_is_not_taken(self):
        parcel = sent("boris", "16")

        messages.receipt("16", ANNA, "")

        assert stages(parcel) == ["sent"]

    def test_converted_id_needs_the_address_or_the_setting(self):
        parcel = sent("anna", "10")

        messages.receipt("16", "", "")

        assert stages(parcel) == ["sent"]

    def test_sms_that_asked_for_no_receipt_is_no_rival(self):
        sent("anna", "10", report=False)
        parcel = sent("anna", "16")

        messages.receipt("16", ANNA, "")

        assert stages(parcel) == ["done"]

    def test_reused_id_is_told_apart_by_address_and_by_what_is_still_open(self):
        first, other = sent("anna", "b1"), sent("boris", "b1")
        messages.receipt("b1", ANNA, "")
        second = sent("anna", "b1")

        messages.receipt("b1", ANNA, "lost")

        assert stages(first, other, second) == ["done", "sent", "failed"]

    def test_two_open_sms_with_one_id_and_one_device_stay_unconfirmed(self):
        both = sent("anna", "b1"), sent("anna", "b1")

        messages.receipt("b1", ANNA, "")

        assert stages(*both) == ["sent", "sent"]

    def test_receipt_finds_its_sms_after_the_number_went_to_another_device(self):
        parcel = keep("anna")
        messages.submitted(parcel, 1, "b1", ANNA)
        Device.objects.filter(ue_id="anna").update(msisdn="447700900109")
        Device.objects.filter(ue_id="boris").update(msisdn=ANNA)

        messages.receipt("b1", ANNA, "")

        assert stages(parcel) == ["done"]

    def test_parts_stored_without_a_number_find_their_receipts_under_another_alphabet(self, settings):
        parcel = keep("anna", "Ω" * 160 + "a")  # Two SMS in GSM 7-bit, and three in UCS-2.
        SmsPart.objects.create(parcel=parcel, number=1, smsc_id="10", delivered=True)
        SmsPart.objects.create(parcel=parcel, number=2, smsc_id="16")
        parcels.handed_on(parcel)
        settings.VAE_SMPP_ALPHABET = "latin-1"

        messages.receipt("0000000016", ANNA, "")

        assert stages(parcel) == ["done"]


class TestAnyOrder(TestCase):
    @settings(max_examples=40)
    @given(
        st.sampled_from(["dd", "xx", "xd", "dx"]),
        st.lists(
            st.tuples(
                st.sampled_from([4, 10, 16, 22, 34, 52]), st.sampled_from([ANNA, BORIS]), st.booleans()
            ),
            unique_by=lambda sms: sms[0],
            min_size=2,
        ),
        st.booleans(),
        st.data(),
    )
    def test_no_sms_gets_the_outcome_of_another(self, bases, all_sms, addressed, data):
        kept = {name: sent(f"tel:+{number}", format(name, bases[0])) for name, number, _ in all_sms}

        for name, number, arrives in data.draw(st.lists(st.sampled_from(all_sms), min_size=1, max_size=10)):
            messages.receipt(format(name, bases[1]), number * addressed, "" if arrives else f"lost {name}")

            for each, _, arrived in all_sms:
                parcel = Parcel.objects.get(pk=kept[each].pk)
                true = ("done", "") if arrived else ("failed", f"lost {each}")
                assert parcel.stage == "sent" or (parcel.stage, parcel.problem) == true
