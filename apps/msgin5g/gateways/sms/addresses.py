"""Between devices and SMPP's addresses (SMPP 3.4 sections 5.2.5 to 5.2.9)."""

import re

from django.conf import settings
from smpplib import consts

from apps.core.devices import numbers
from apps.core.devices.models import Device
from apps.msgin5g.gateways.bearers import advise

NUMBER_AS_ID = re.compile(r"(?:tel:\+|msisdn-|\+)([0-9]{5,15})")
ID_PREFIXES = ("tel:+", "msisdn-", "+")
UNKNOWN, INTERNATIONAL, NATIONAL = consts.SMPP_TON_UNK, consts.SMPP_TON_INTL, consts.SMPP_TON_NATNL


def msisdn_of(ue_id: str) -> str:
    listed = Device.objects.filter(ue_id=ue_id).values_list("msisdn", flat=True).first()
    return numbers.dialled(listed or (match[1] if (match := NUMBER_AS_ID.fullmatch(ue_id)) else ""))


def readings(address: str, ton: int = UNKNOWN) -> set[str]:
    """The MSISDNs that it can stand for. Many centres give no TON, and some a wrong one."""
    address = numbers.compact(address)
    if not (digits := address.removeprefix("+")):
        return set()
    as_given = {digits.removeprefix("00")} - {""}
    if address.startswith("+") or (ton == INTERNATIONAL and not digits.startswith("0")):
        return as_given
    if national := numbers.read_number(address, settings.VAE_PHONE_REGION):
        return {national} if ton == NATIONAL else {national, *as_given}
    if not settings.VAE_PHONE_REGION and (ton == NATIONAL or digits.startswith("0")):
        return as_given | numbers.in_any_country(digits)
    return as_given


def holders(address: str, ton: int = UNKNOWN) -> dict[str, str]:
    """The ueId of each device that it can stand for, by MSISDN."""
    possible = {stored: each for each in readings(address, ton) for stored in numbers.spellings(each)}
    listed = Device.objects.filter(msisdn__in=possible).exclude(msisdn="").values_list("msisdn", "ue_id")
    found = {possible[stored]: ue_id for stored, ue_id in sorted(listed, key=lambda row: -len(row[0]))}
    names = {
        prefix + stored: each
        for stored, each in possible.items()
        if each not in found
        for prefix in ID_PREFIXES
    }
    for ue_id in Device.objects.filter(ue_id__in=names).order_by("pk").values_list("ue_id", flat=True):
        found.setdefault(names[ue_id], ue_id)
    return found


def device_at(address: str, ton: int = UNKNOWN) -> tuple[str, str]:
    """Its MSISDN and ueId. Both are empty unless exactly one device fits."""
    found = holders(address, ton)
    if len(set(found.values())) == 1:
        return min(found.items())
    if found:
        advise("A number in an SMS fits two devices. It needs VAE_PHONE_REGION, and its TON from the centre.")
    return "", ""


def ue_of(number: str, ton: int = UNKNOWN) -> str:
    return device_at(number, ton)[1]


def route_of(address: str, ton: int = UNKNOWN) -> str:
    """The application server that has this number in VAE_SMS_ROUTES, in whichever form."""
    routes = settings.VAE_SMS_ROUTES
    if name := routes.get(address.removeprefix("+")):
        return name
    possible = readings(address, ton)
    names = {name for number, name in routes.items() if readings(number) & possible}
    return names.pop() if len(names) == 1 else ""


def written(address: str, ton: int | None, npi: int | None) -> tuple[int, int, str]:
    """TON, NPI and address. Unless set: international with a plus, alphanumeric with letters, or unknown."""
    address = numbers.compact(address)
    digits = address.removeprefix("+")
    if address.startswith("+"):
        usual = INTERNATIONAL, consts.SMPP_NPI_ISDN
        if ton == NATIONAL:
            if not (national := numbers.national_number(digits, settings.VAE_PHONE_REGION)):
                return *usual, digits  # As a national number, it would be someone else's.
            digits = national
    else:
        usual = UNKNOWN if address.isdecimal() or not address else consts.SMPP_TON_ALNUM, consts.SMPP_NPI_UNK
    return usual[0] if ton is None else ton, usual[1] if npi is None else npi, digits
