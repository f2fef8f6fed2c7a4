"""Alphabets and numbers, as centres give them."""

import pytest

from apps.msgin5g.gateways.models import SmsFragment
from apps.msgin5g.gateways.sms.languages import LOCKING_SHIFT, SINGLE_SHIFT
from tests.support.sms_gateway import ANNA, BORIS, add_devices, keep

pytestmark = pytest.mark.any_mode

UNKNOWN, INTERNATIONAL, NATIONAL = 0, 1, 2
REJECTED = 0x66


def udh(elements):
    return [len(octets := bytes.fromhex(elements)), *octets]


class TestAlphabets:
    def test_octets_that_cannot_be_gsm_are_read_without_a_setting(self, gateway, smsc, caplog):
        gateway.start()

        for octets in ("£5 café".encode("latin-1"), "£5 café".encode(), bytes.fromhex("e8329bfd06")):
            gateway.receive(octets)

        assert gateway.received() == ["£5 café"] * 2
        assert smsc.wait_for("submit_sm")[0]["text"] == "Not delivered: It is not text"
        assert "VAE_SMPP_ALPHABET" in caplog.text

    def test_latin_1_as_the_default_alphabet_holds_both_ways(self, gateway, smsc):
        smsc.order(alphabet="LATIN1")
        gateway.start(VAE_SMPP_ALPHABET="latin-1")

        gateway.receive("a_b@c {$}")
        for text in ("£5 café @ {x}", "5 €", "[" * 81):
            keep("anna", text)

        assert gateway.received() == ["a_b@c {$}"]
        assert [(sms["data_coding"], sms["text"]) for sms in smsc.wait_for("submit_sm", 4)] == [
            (0, "£5 café @ {x}"),
            (8, "5 €"),
            (0, "[" * 76),  # Each takes two septets on the air.
            (0, "[" * 5),
        ]

    def test_other_data_codings_are_read(self, gateway):
        gateway.start()
        texts = {
            0x06: ("Привет", "iso8859-5"),
            0x07: ("שלום", "iso8859-8"),
            0x0E: ("안녕", "euc-kr"),
            0x48: ("水", "utf-16-be"),
            0xD0: ("mail", "ascii"),
            0xE0: ("水", "utf-16-be"),
            0xF1: ("class", "ascii"),
        }

        for data_coding, (text, codec) in texts.items():
            gateway.receive(text.encode(codec), data_coding=data_coding)

        assert gateway.received() == [text for text, _ in texts.values()]


class TestNationalLanguages:
    def test_tables_that_the_header_names_are_used(self, gateway):
        gateway.start()
        texts = [
            ("250101", b"Saya\x60 kapal\x07", "Sayaç kapalı"),  # noqa: RUF001
            ("240101", b"Saya\x1bc \x1bS", "Sayaç Ş"),
            ("240101 250101", b"\x40\x1bg\x1b(", "İğ{"),
            ("240102", b"d\x1bias", "días"),
            ("250102 240102", b"\x60s\x1bi?", "¿sí?"),
            ("250103", b"n\x7bo \x1be", "não €"),
            ("250106 240106", b"\x2f\x42\x4c\x5f\x27\x59, \x1b\x1d", "नमस्ते, १"),
            ("250107", b"\x24\x3d", "ಡಪ"),
            ("250100", b"\x60", "¿"),
        ]

        for header, octets, _ in texts:
            gateway.receive(octets, udh=udh(header))
        gateway.receive(b"\x60", udh=udh("250101"), data_coding=0xF1)
        gateway.receive("水".encode("utf-16-be"), udh=udh("250101"), data_coding=8)

        assert gateway.received() == [*(text for *_, text in texts), "ç", "水"]

    def test_each_part_has_its_own_tables(self, gateway):
        gateway.start()

        for header in ("0003070303", "0003070301 250101", "250103 0003070302"):
            gateway.receive(b"\x60", udh=udh(header))

        assert gateway.received() == ["ç~¿"]

    @pytest.mark.parametrize(
        ("header", "octets", "alphabet", "cause"),
        [
            ("25010e", b"a", "gsm", "table is unknown"),
            ("240181", b"a", "gsm", "table is unknown"),
            ("25020101", b"a", "gsm", "table is unknown"),
            ("250104", b"\x0c", "gsm", "table lacks"),
            ("250101", b"\xe7", "gsm", "did not reach us as GSM 7-bit"),
            ("250101", b"a@", "latin-1", "did not reach us as GSM 7-bit"),
        ],
    )
    def test_what_would_be_garbled_is_refused(self, gateway, smsc, header, octets, alphabet, cause):
        gateway.start(VAE_SMPP_ALPHABET=alphabet)

        gateway.receive(octets, udh=udh(header))
        gateway.receive(b"plain", udh=udh("250101"))

        assert cause in smsc.wait_for("submit_sm")[0]["text"]
        assert gateway.received() == ["plain"]

    def test_each_table_has_a_character_for_each_code(self):
        assert {len(table) for table in [*LOCKING_SHIFT.values(), *SINGLE_SHIFT.values()]} == {128}


class TestCarriers:
    def test_text_may_come_in_data_sm_in_message_payload_or_as_a_users_reply(self, gateway, smsc):
        gateway.start()
        route = {"source_addr": ANNA, "destination_addr": "12345", "data_coding": 0}

        assert smsc.deliver("data_sm", message_payload="data", **route) == 0
        smsc.deliver(message_payload="x" * 1000, **route)
        for number, text in ((2, "ar"), (1, "s")):
            place = {"sar_msg_ref_num": 1, "sar_total_segments": 2, "sar_segment_seqnum": number}
            smsc.deliver("data_sm", message_payload=text, **route | place)
        gateway.receive("yes", esm_class=0x10)

        assert gateway.received() == ["data", "x" * 1000, "sar", "yes"]

    def test_sar_tlvs_count_beside_a_header_that_names_only_ports(self, gateway):
        gateway.start()

        for number, text in ((1, "s"), (2, "ar")):
            place = {"sar_msg_ref_num": 1, "sar_total_segments": 2, "sar_segment_seqnum": number}
            gateway.receive(text, udh=[4, 4, 2, 9, 9], **place)

        assert gateway.received() == ["sar"]

    def test_each_part_is_read_in_its_own_coding(self, gateway):
        gateway.start()
        SmsFragment.objects.create(msisdn=ANNA, reference=8, total=2, number=1, octets=b"no coding ")

        gateway.receive("Price: ", udh=[5, 0, 3, 9, 2, 1])
        gateway.receive("五", data_coding=8, udh=[5, 0, 3, 9, 2, 2])
        gateway.receive("stored", udh=[5, 0, 3, 8, 2, 2])

        assert gateway.received() == ["Price: 五", "no coding stored"]


class TestNumbers:
    def test_national_forms_find_their_device(self, gateway):
        add_devices(**{"tel:+447700900103": ""})
        gateway.start(VAE_PHONE_REGION="GB")
        forms = [
            ("07700900101", UNKNOWN),
            ("7700900101", NATIONAL),
            ("07700900101", INTERNATIONAL),
            ("00447700900101", UNKNOWN),
            (ANNA, NATIONAL),
            ("07700900103", NATIONAL),
        ]

        assert [gateway.receive("x", number, source_addr_ton=kind) for number, kind in forms] == [0] * 6
        assert gateway.received("ue_id") == [*["anna"] * 5, "tel:+447700900103"]

    def test_national_destination_finds_its_device_or_its_route(self, gateway):
        gateway.start(
            VAE_PHONE_REGION="GB", VAE_SMS_ROUTES={"447700900999": "billing", "07700900998": "care"}
        )

        for number in ("07700900102", "07700900999", "447700900998"):
            gateway.receive("x", destination_addr=number)

        assert [to["addr"] for to in gateway.received("document__destAddr")] == ["boris", "billing", "care"]

    def test_trunk_zero_is_not_dialled_and_the_reply_finds_its_device(self, gateway, smsc):
        add_devices(stored="4407700900103", **{"tel:+4407700900104": ""})
        gateway.start()

        gateway.send("stored"), gateway.send("tel:+4407700900104")
        for number in ("447700900103", "447700900104", "+4407700900101"):
            gateway.receive("x", number)

        sent = [sms["destination_addr"] for sms in smsc.wait_for("submit_sm", 2)]
        assert sent == ["447700900103", "447700900104"]
        assert gateway.received("ue_id") == ["stored", "tel:+4407700900104", "anna"]

    def test_route_may_be_written_as_people_write_numbers(self, gateway, smsc):
        gateway.start(VAE_SMS_ROUTES={"44 (0)7700 900-999": "billing"})

        gateway.receive("x", destination_addr="447700900999")
        gateway.send("boris")

        assert gateway.received("document__destAddr__addr") == ["billing"]
        assert smsc.wait_for("submit_sm", destination_addr=BORIS)[0]["source_addr"] == "447700900999"

    def test_number_that_fits_two_devices_needs_its_ton(self, gateway):
        add_devices(washington="12025550143", cairo="2025550143")
        gateway.start(VAE_PHONE_REGION="US")

        statuses = [gateway.receive("x", "2025550143", source_addr_ton=kind) for kind in (0, 1, 2)]

        assert statuses == [REJECTED, 0, 0]
        assert gateway.received("ue_id") == ["cairo", "washington"]

    def test_without_a_region_a_national_number_must_fit_one_device(self, gateway, caplog):
        add_devices(milan="390212345678", twin="17700900102")
        gateway.start(VAE_SMS_ROUTES={"447700900999": "care"})
        forms = [("07700900101", UNKNOWN), ("7700900101", NATIONAL), (f"00{ANNA}", 0), ("0212345678", 0)]

        for number, kind in forms:
            gateway.receive("x", number, source_addr_ton=kind, destination_addr="07700900999")

        assert gateway.received("ue_id") == [*["anna"] * 3, "milan"]
        assert {to["addr"] for to in gateway.received("document__destAddr")} == {"care"}
        assert "VAE_PHONE_REGION" not in caplog.text
        assert [gateway.receive("x", number) for number in ("07700900102", "7700900101")] == [REJECTED] * 2
        assert "VAE_PHONE_REGION" in caplog.text

    def test_with_a_region_a_device_abroad_is_not_taken_for_a_national_number(self, gateway):
        gateway.start(VAE_PHONE_REGION="DE")

        assert gateway.receive("x", "07700900101") == REJECTED
