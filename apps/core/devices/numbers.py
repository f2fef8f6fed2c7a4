"""Phone numbers as people and networks write them. We keep them as E.164 digits, without the plus.

A number must be possible, but need not be assigned, so that test ranges and machine numbers pass.
"""

import re

import phonenumbers

WRITTEN = re.compile(r"\+?[-0-9 ()./]{1,40}")  # No letters: the library would dial them.


def read_number(text: str, region: str = "") -> str:
    """What someone in the region reaches by dialling it, or "" if that is no whole number."""
    if not WRITTEN.fullmatch(text):
        return ""
    try:
        number = phonenumbers.parse(text, region or None)
    except phonenumbers.NumberParseException:
        return ""
    if phonenumbers.is_possible_number_with_reason(number) != phonenumbers.ValidationResult.IS_POSSIBLE:
        return ""
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164).removeprefix("+")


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
