import re
from pathlib import Path

import phonenumbers
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phonenumbers import PhoneNumberFormat, PhoneNumberType

from apps.core.devices.notation import NumberError
from apps.core.devices.numbers import TwoReadingsError, compact, read_msisdn

pytestmark = pytest.mark.any_mode

BRITISH = "447700900123"


@pytest.mark.parametrize("region", ["", "GB", "US", "DE"])
def test_international_number_is_read_however_it_is_written(region):
    forms = [
        *("447700900123", "+447700900123", "44 7700 900123", "(+44) 7700 900123", "(44) 7700-900123"),
        *("+44 07700 900123", "+44 (0)7700 900123", "+44(0) 7700/900.123", "4407700900123", "+44.7700900123"),
        *("00447700900123", "0044 (0)7700 900123", "011 44 7700 900123", "+ 44 7700 900123"),
        *("447700900123.0", "447700900123,00", "+447700900123.0", "447700900123.000000", "447700900123."),
        *("447,700,900,123", "447.700.900.123,00", "447 700 900 123.00", "447'700'900'123"),
        *("4.47700900123E+11", "4,47700900123e11", "4.477009001230000000e+11"),
        *("'+447700900123", "\u2019447700900123", '="+447700900123"', "=+447700900123", '"447700900123"'),
        *("tel:+44-7700-900123", "TEL: +447700900123", "tel:7700-900123;phone-context=+44"),
        "+44\u00a07700\u202f900123",
        "+44\u20117700\u2013900\u2212123",
        "\u202a+44 7700 900123\u202c\u200e",
        "\ufeff+44\u200b7700900123",
        "\uff0b" + "".join(chr(0xFF10 + int(digit)) for digit in BRITISH),
        "+" + "".join(chr(0x660 + int(digit)) for digit in BRITISH),
    ]

    assert {form: read_msisdn(form, region) for form in forms} == dict.fromkeys(forms, BRITISH)


@pytest.mark.parametrize(
    ("text", "region", "number"),
    [
        ("(202) 555-0143", "US", "12025550143"),
        ("2025550143", "US", "12025550143"),
        ("2025550143.0", "US", "12025550143"),
        ("202.555.0100", "US", "12025550100"),
        ("(479) 555-0143", "US", "14795550143"),
        ("6465550143", "US", "16465550143"),
        ("07700 900123", "GB", BRITISH),
        ("7700900123", "GB", BRITISH),
        ("0113 496 0123", "GB", "441134960123"),
        ("0011 44 7700 900123", "AU", BRITISH),
        ("0151/12345678", "DE", "4915112345678"),
        ("15112345678", "DE", "4915112345678"),
        ("06.39.98.12.00", "FR", "33639981200"),
        ("07 00 00 12 34 56 78", "FR", "337000012345678"),
        ("06 1234 5678", "IT", "390612345678"),
        ("3931234567", "IT", "393931234567"),
        ("123456789", "CI", "2250123456789"),
        ("(31) 98765-4321", "BR", "5531987654321"),
        ("8 (912) 345-67-89", "RU", "79123456789"),
    ],
)
def test_national_number_needs_its_region(text, region, number):
    assert read_msisdn(text, region) == number
    if text != "15112345678":  # Possible in North America.
        with pytest.raises(NumberError, match="country code"):
            read_msisdn(text)


@pytest.mark.parametrize(
    "number",
    [
        *("12025550143", "15005550006", "15555550100", "61491570156", "4791234567", "4512345678"),
        *("882351234567890", "88213001234567", "883510012345678", "3197012345678", "31970123456789"),
        *("337000001234567", "467191234567890", "47580012345678", "345901234567890", "861064812345678"),
        *("447700900123456", "5215512345678", "390612345678"),
    ],
)
def test_test_ranges_and_machine_numbers_pass_with_or_without_the_plus(number):
    assert read_msisdn(f"+{number}", "US") == read_msisdn(number) == number


def test_each_countrys_mobile_is_read_rightly_or_not_at_all():
    refused = []
    for region in sorted(phonenumbers.SUPPORTED_REGIONS):
        if example := phonenumbers.example_number_for_type(region, PhoneNumberType.MOBILE):
            number = phonenumbers.format_number(example, PhoneNumberFormat.E164)[1:]
            national = phonenumbers.format_number(example, PhoneNumberFormat.NATIONAL)
            assert read_msisdn(number) == read_msisdn(f"+{number}", "GB") == number
            assert read_msisdn(national, region, "national") == number
            for text in (number, national, "".join(filter(str.isdigit, national)).lstrip("0")):
                try:
                    assert read_msisdn(text, region) == number, (region, text)
                except NumberError:
                    refused.append(text)

    assert len(refused) < 15


@pytest.mark.parametrize(
    ("text", "region", "cause"),
    [
        ("4.477E+11", "GB", "lost digits"),
        ("4,47701E+11", "", "lost digits"),
        ("4.477009001E+11", "", "lost digits"),
        ("447700900123.5", "", "fraction"),
        ("447700900123.125", "", "fraction"),
        ("-907779", "GB", "not a phone number"),
        ("+1 202 555 0143 x12", "", "extension"),
        ("(202) 555-0143 ext. 7", "US", "extension"),
        ("tel:+12025550143;ext=12", "", "extension"),
        ("+49 30 123456,12", "", "extension"),
        ("+44 7700 900123 123", "", "not a possible number"),
        ("+1 202 555 0143 1234", "", "not a possible number"),
        ("+447700900123, +447700900124", "", "two numbers"),
        ("07700 900123 / 07700 900124", "GB", "two numbers"),
        ("+447700900123\n+447700900124", "", "two numbers"),
        ("+447700900123 +447700900124", "", "two numbers"),
        ("+49 151 12345678/79", "", "two numbers"),
        ("07700900123 07700900124", "GB", "not a possible number"),
        ("+4477009001010", "", "not a possible number"),
        ("+4915112345678901", "", "not a possible number"),
        ("+999123456789", "", "not a possible number"),
        ("555-0143", "US", "not a possible number in US"),
        ("+1 800 FLOWERS", "", "not a phone number"),
        ("+4915112345678\u00b9", "", "not a phone number"),
        ("612345678", "IT", "leading zero"),
        ("1" * 101, "", "too long"),
    ],
)
def test_what_is_not_one_whole_number_is_refused_with_its_cause(text, region, cause):
    with pytest.raises(NumberError, match=cause):
        read_msisdn(text, region)


@pytest.mark.parametrize(
    ("text", "region", "national"),
    [
        ("4795550143", "US", "14795550143"),
        ("13012345678", "CN", "8613012345678"),
        ("6591234567", "IN", "916591234567"),
    ],
)
def test_number_with_two_readings_is_not_guessed(text, region, national):
    with pytest.raises(TwoReadingsError, match=rf"\+{national}, or \+{text}"):
        read_msisdn(text, region)

    assert [read_msisdn(text, region, form) for form in ("national", "international")] == [national, text]


@given(
    st.from_regex(r"\+?[1-9][0-9]{9,13}", fullmatch=True), st.sampled_from(["", "US", "DE", "ID", "RU", "TA"])
)
def test_bare_digits_read_as_they_do_in_a_marked_cell(digits, region):
    def outcome(text):
        try:
            return read_msisdn(text, region)
        except NumberError as error:
            return type(error)

    assert outcome(digits) == outcome(f"'{digits}")


def test_sms_address_loses_its_grouping_and_trunk_zero_but_names_and_short_codes_stay():
    same = ["Water", "12345", "24-7", "", "4405551234", "07700900123", "+390612345678"]

    assert [compact(address) for address in same] == same
    assert [compact(each) for each in ("+44 (0)7700 900123", "44 07700 900123")] == [f"+{BRITISH}", BRITISH]


def test_manuals_table_is_right():
    manual = (Path(__file__).parents[3] / "docs/operators/sms.md").read_text()
    rows = re.findall(r"^\| (`.+`) \| (.+) \| (\d+|Refused).*\|$", manual.split("## Phone numbers")[1], re.M)
    assert len(rows) == 8

    for forms, region, expected in rows:
        for text in re.findall("`(.+?)`", forms):
            try:
                number = read_msisdn(text, region.strip("`") if "`" in region else "")
            except NumberError:
                number = "Refused"
            assert number == expected, text
