"""Phone numbers as people and networks write them. We keep them as E.164 digits, without the plus.

A number must be possible, but need not be assigned, so that test ranges and machine numbers pass.
Whether it is assigned counts only where the same digits have two readings.
"""

import re
from contextlib import suppress
from typing import Any

import phonenumbers
from phonenumbers import PhoneNumber, PhoneNumberType, ValidationResult

from apps.core.devices.notation import NumberError, plain

NATIONAL, INTERNATIONAL = FORMS = ("national", "international")
MAX_DIGITS = 15  # E.164.
LONG = 12  # From this many digits on, hardly any number is a national one without its trunk prefix.
# Longer than the library allows: ranges for machines, and Mexico's mobiles with their former 1.
LONGER = re.compile(
    r"(?=\d{14,15}$)(3197|3277|33700|3459|35260|35388|3671|4537|4671|4758|65144|852450|861[04])\d+|521\d{10}"
)
MOBILE = (PhoneNumberType.MOBILE, PhoneNumberType.FIXED_LINE_OR_MOBILE)


class RegionNeededError(NumberError):
    pass


class TwoReadingsError(NumberError):
    pass


def read_region(text: str) -> str:
    region = text.strip().upper()
    if region and region not in phonenumbers.SUPPORTED_REGIONS:
        raise ValueError(f"{text[:40]!r} is not a region code such as GB or US.")
    return region


def read_msisdn(text: str, region: str = "", form: str = "") -> str:
    """The one number that it can mean. `form` decides between a national and an international reading."""
    if digits := _as_listed(text, region, form):
        return digits
    written = plain(text)
    if written.startswith("+"):
        if number := _international(written):
            return _digits(number)
        raise NumberError("is not a possible number: check its country code and its length")
    national, abroad = _national(written, region), _without_plus(written)
    if form == INTERNATIONAL and not abroad:
        abroad = _international(written)
    if national and abroad and _digits(national) != _digits(abroad):
        return _digits({NATIONAL: national, INTERNATIONAL: abroad}.get(form) or _either(national, abroad))
    if number := abroad or national:
        if not abroad:
            _require_zero_is_not_lost(written, number, region)
        return _digits(number)
    if not region:
        raise RegionNeededError("is not clearly a number with its country code")
    raise NumberError(f"is not a possible number in {region}, nor one with its country code")


def _as_listed(text: str, region: str, form: str) -> str:
    """A short cut for the digits of which long lists consist, since the library's parser is slow."""
    if not re.fullmatch(r"\+?[1-9][0-9]{7,14}", text):
        return ""
    if text[0] != "+" and (len(text) < LONG or (region and (form or len(text) <= _longest_mobile(region)))):
        return ""
    code, rest = _split(text.removeprefix("+"))
    if not code or rest.startswith("0"):
        return ""
    plan = _plan(phonenumbers.region_code_for_country_code(int(code)), int(code))
    has_trunk_prefix = plan.national_prefix_for_parsing and re.match(plan.national_prefix_for_parsing, rest)
    return code + rest if len(rest) in plan.general_desc.possible_length and not has_trunk_prefix else ""


def _plan(region: str, code: int = 0) -> Any:
    return phonenumbers.PhoneMetadata.metadata_for_region_or_calling_code(code, region)


def _longest_mobile(region: str) -> int:
    """The digits of a national mobile number that does not start with 0, at most."""
    plan = _plan(region)
    if not plan.mobile or (plan.national_prefix_transform_rule and plan.country_code != 1):
        return MAX_DIGITS
    return max(plan.mobile.possible_length) + len((plan.national_prefix or "").strip("0"))


def _digits(number: PhoneNumber) -> str:
    return f"{number.country_code}{phonenumbers.national_significant_number(number)}"


def _parsed(text: str, region: str = "") -> PhoneNumber | None:
    try:
        return phonenumbers.parse(text, region or None)
    except phonenumbers.NumberParseException:
        return None


def _possible(text: str, region: str = "") -> PhoneNumber | None:
    if not (number := _parsed(text, region)) or len(digits := _digits(number)) > MAX_DIGITS:
        return None
    fits = phonenumbers.is_possible_number_with_reason(number) == ValidationResult.IS_POSSIBLE
    return number if fits or LONGER.fullmatch(digits) else None


def _international(written: str) -> PhoneNumber | None:
    text = "+" + re.sub(r"\( ?0 ?\)", "", written.removeprefix("+"))
    # Italy keeps the zero that others put in brackets to drop it.
    if (whole := _possible("+" + written.removeprefix("+"))) and (
        "(" not in written or phonenumbers.is_valid_number(whole)
    ):
        return whole
    if number := _possible(text):
        return number
    # Countries keep opening ranges of the full length for machines. North America has none.
    number = _parsed(text)
    if not number or len(_digits(number)) != MAX_DIGITS or number.country_code == 1:
        return None
    has_extension = any(_possible(text[: gap.start()]) for gap in re.finditer(r"\D+", text))
    return None if has_extension or number.italian_leading_zero else number


def _national(written: str, region: str) -> PhoneNumber | None:
    if not region:
        return None
    return _possible(written, region) or _with_zero(written, region)


def _with_zero(written: str, region: str) -> PhoneNumber | None:
    """What it was, if a spreadsheet has dropped a zero that belongs to the number, as in Italy."""
    number = _possible(f"0{written}", region) if re.fullmatch("[1-9][0-9]+", written) else None
    return number if number and number.italian_leading_zero and phonenumbers.is_valid_number(number) else None


def _require_zero_is_not_lost(written: str, number: PhoneNumber, region: str) -> None:
    other = _with_zero(written, region)
    if other and other != number and (_is_mobile(other) or not phonenumbers.is_valid_number(number)):
        raise NumberError(f"may have lost a leading zero: write +{_digits(other)} or +{_digits(number)}")


def _without_plus(written: str) -> PhoneNumber | None:
    """Its international reading, unless it is written as national numbers are."""
    digits = re.sub(r"\D", "", written)
    if prefix := re.match(r"\(?(00|011)", written):
        # 011 also starts the national numbers of Leeds, Turin and Delhi, which are shorter.
        return _international(written[prefix.end() :]) if prefix[1] == "00" or len(digits) >= 14 else None
    if not (number := _international(written)) or len(digits) >= LONG:
        return number
    if written != digits and (
        not re.match(rf"{number.country_code}\D", written) or re.fullmatch(r"\d{3}\D+\d{3}\D+\d{4}", written)
    ):
        return None
    if len(digits) == LONG - 1 or _is_mobile(number):
        return number
    # Most national numbers have up to ten digits, and many of them begin like some country's code.
    as_mobile = phonenumbers.is_possible_number_for_type_with_reason(number, PhoneNumberType.MOBILE)
    usual = as_mobile == ValidationResult.IS_POSSIBLE or phonenumbers.is_valid_number(number)
    american = written == digits and (other := _possible(digits, "US")) and _is_mobile(other)
    return number if usual and not american and _digits(number) == digits else None


def _is_mobile(number: PhoneNumber) -> bool:
    return phonenumbers.number_type(number) in MOBILE


def _either(national: PhoneNumber, abroad: PhoneNumber) -> PhoneNumber:
    length = len(_digits(abroad))
    if _is_mobile(national):
        if not phonenumbers.is_valid_number(abroad):
            return national
    elif length >= LONG or (
        length == LONG - 1
        and phonenumbers.is_valid_number(abroad)
        and not phonenumbers.is_valid_number(national)
    ):
        return abroad
    raise TwoReadingsError(f"can be the national number +{_digits(national)}, or +{_digits(abroad)}")


def read_number(text: str, region: str = "") -> str:
    """What someone in the region reaches by dialling it, or "" if that is no whole number."""
    with suppress(NumberError):
        written = plain(text)
        if number := _international(written) if written.startswith("+") else _possible(written, region):
            return _digits(number)
    return ""


def _split(msisdn: str) -> tuple[str, str]:
    codes = phonenumbers.COUNTRY_CODE_TO_REGION_CODE
    size = next((n for n in (1, 2, 3) if msisdn[:n].isdecimal() and int(msisdn[:n]) in codes), 0)
    return msisdn[:size], msisdn[size:]


def dialled(msisdn: str) -> str:
    """Without a trunk zero after the country code. A ueId may have one, or a number that was stored so."""
    code, rest = _split(msisdn)
    if code and rest.startswith("0") and read_number(f"+{msisdn}") == code + rest[1:]:
        return code + rest[1:]
    return msisdn


def compact(address: str) -> str:
    """An SMS address with nothing among its digits. Names and short codes, such as 24-7, stay as they are."""
    try:
        written = plain(address)
    except NumberError:
        return address
    prefix, rest = re.fullmatch(r"(\+|00|)(.*)", written).groups()  # type: ignore[union-attr]
    digits = re.sub(r"\D", "", rest)
    if len(digits) < 7:
        return address
    if "(0)" in rest and (number := _international(rest)):
        return prefix + _digits(number)
    # Without a prefix, 4405551234 is a number in Ohio, and not a British one with its zero.
    return prefix + (dialled(digits) if prefix or len(digits) >= LONG else digits)


def spellings(msisdn: str) -> set[str]:
    """All that is dialled as this number."""
    with_zero = "0".join(_split(msisdn))
    return {msisdn, with_zero} if dialled(with_zero) == msisdn else {msisdn}


def in_any_country(national: str) -> set[str]:
    """What it would be in each country. Most drop a leading 0, and some, such as Italy, keep it."""
    if not re.fullmatch("0?[1-9][0-9]{6,13}", national):
        return set()
    forms = {national, national.removeprefix("0")}
    return {f"{code}{form}" for code in phonenumbers.supported_calling_codes() for form in forms}


def national_number(msisdn: str, region: str) -> str:
    """Without its country code and with no trunk prefix, or "" if it belongs to another country."""
    code = str(phonenumbers.country_code_for_region(region))
    return msisdn.removeprefix(code) if msisdn.startswith(code) else ""
