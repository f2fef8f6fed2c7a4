"""Which SMS a receipt is about.

Some centres give an id in one base and quote it in another, so a receipt can fit several SMS. It is then
held until other receipts from the same device leave only one format.
"""

import logging
import re
from collections.abc import Iterator

from django.conf import settings

from apps.core.devices.numbers import dialled
from apps.msgin5g.gateways.bearers import advise
from apps.msgin5g.gateways.models import Parcel, Stage
from apps.msgin5g.gateways.sms import addresses
from apps.msgin5g.gateways.sms.models import SmsPart, SmsReceipt
from apps.msgin5g.gateways.sms.receipts import Receipt

logger = logging.getLogger(__name__)

# How submit_sm_resp gives an id, and how a receipt quotes it.
AUTO, SAME, HEX_DECIMAL, DECIMAL_HEX = "auto", "same", "hex-decimal", "decimal-hex"
FORMATS = (SAME, HEX_DECIMAL, DECIMAL_HEX)
LONGEST_ID = 200  # SMPP allows 64. This still fits an index.
EVIDENCE = 100  # The latest receipts that a format is learnt from.
SUBSCRIBER_DIGITS = 7  # At the end of a number, and the same in all its forms.
IN_DOUBT = "A receipt may be about it, or about another SMS. The operator should check VAE_SMPP_ID_FORMAT"

Candidates = dict[str, list[SmsPart]]  # By the format that leads to them.


def plain(smsc_id: str) -> str:
    """As it is stored."""
    return smsc_id.lower().lstrip("0")[:LONGEST_ID]


def _as_given(quoted: str, id_format: str) -> str | None:
    name = plain(quoted)
    if id_format == HEX_DECIMAL:
        return plain(format(int("0" + name), "x")) if re.fullmatch("[0-9]*", name) else None
    if id_format == DECIMAL_HEX:
        return plain(str(int("0" + name, 16))) if re.fullmatch("[0-9a-f]*", name) else None
    return name


def _ids(receipt: Receipt) -> Iterator[dict[str, str]]:
    """The ids that it can mean, by format. A later choice counts only if no SMS has those before it."""
    setting, tagged, quoted = settings.VAE_SMPP_ID_FORMAT, receipt.tagged_id, receipt.quoted_id
    if tagged and quoted and plain(tagged) != plain(quoted):
        # The centre tells the two apart, so the TLV is the id as it was given (section 5.3.2.12).
        swapped = setting != AUTO and _as_given(tagged, setting) == plain(quoted)
        yield {SAME if setting == AUTO else setting: plain(quoted if swapped else tagged)}
    for name in filter(None, (tagged, quoted)):
        if setting == AUTO:
            yield {each: given for each in FORMATS if (given := _as_given(name, each)) is not None}
        else:
            given = _as_given(name, setting)
            yield {setting: plain(name) if given is None else given}


def _only(candidates: Candidates, kept: set[SmsPart]) -> Candidates:
    narrowed = {name: [part for part in parts if part in kept] for name, parts in candidates.items()}
    return {name: parts for name, parts in narrowed.items() if parts}


def _all(candidates: Candidates) -> set[SmsPart]:
    return {part for parts in candidates.values() for part in parts}


def _by_address(parts: set[SmsPart], ends: list[tuple[str, int]]) -> tuple[set[SmsPart], bool]:
    """Those that its addresses allow, and whether they name them. Some centres swap the two ends."""
    numbers = {part: dialled(part.msisdn) or addresses.msisdn_of(part.parcel.ue_id) for part in parts}
    for end in ends:
        possible = addresses.readings(*end)
        if named := {part for part in parts if numbers[part] in possible}:
            return named, True
    if any(addresses.holders(*end) for end in ends):
        return set(), False
    tails = tuple(address[-SUBSCRIBER_DIGITS:] for address, _ in ends if len(address) >= SUBSCRIBER_DIGITS)
    named = {part for part in parts if numbers[part].endswith(tails)}
    return named or parts, bool(named)


def _awaits_receipt(part: SmsPart) -> bool:
    return not part.delivered and part.parcel.stage in (Stage.WAITING, Stage.SENT)


def _likely(candidates: Candidates, is_tagged: bool) -> Candidates:
    """Leaves out what the protocol rules out."""
    # A delivered part without a number has no stored receipt that could show the format.
    asked = {
        part for part in _all(candidates) if part.parcel.wants_report and (part.msisdn or not part.delivered)
    }
    candidates = _only(candidates, asked) or candidates
    # A TLV has the id as it was given (section 5.3.2.12), though some centres turn it into decimal.
    if is_tagged and SAME in candidates and candidates[SAME] != candidates.get(DECIMAL_HEX):
        candidates.pop(DECIMAL_HEX, None)
    # A centre gives an id again once the SMS that had it has ended.
    return {name: list(filter(_awaits_receipt, parts)) or parts[:1] for name, parts in candidates.items()}


def match(receipt: Receipt, ends: list[tuple[str, int]]) -> list[tuple[SmsPart, str]]:
    """The SMS whose fate is now known, each with its failure. `ends` are addresses, each with its TON."""
    for ids in _ids(receipt):
        found = SmsPart.objects.filter(smsc_id__in=ids.values()).select_related("parcel").order_by("-pk")
        if found:
            allowed, addressed = _by_address(set(found), ends)
            named = {name: [part for part in found if part.smsc_id == given] for name, given in ids.items()}
            if candidates := _likely(_only(named, allowed), bool(receipt.tagged_id)):
                return _enter(receipt, candidates, addressed)
    logger.info("SMS gateway: A receipt for %r fits no SMS", (receipt.tagged_id or receipt.quoted_id)[:64])
    return []


def _enter(receipt: Receipt, candidates: Candidates, addressed: bool) -> list[tuple[SmsPart, str]]:
    parts = _all(candidates)
    entry = SmsReceipt(
        part=max(parts, key=lambda part: part.pk),
        smsc_id=(receipt.tagged_id or receipt.quoted_id)[:LONGEST_ID],
        carrier="+".join(filter(None, [receipt.tagged_id and "TLV", receipt.quoted_id and "text"])),
        addressed=addressed,
        candidates={name: [part.pk for part in each] for name, each in candidates.items()},
        failure=receipt.failure,
    )
    entry.held = _choice(entry, []) is None
    entry.save()
    settled = [] if entry.held else [(entry.part, entry.failure)]
    alike = SmsReceipt.objects.filter(carrier=entry.carrier, addressed=addressed)
    if addressed:  # An aggregator's routes can differ from one device to the next.
        alike = alike.filter(part__parcel__ue_id=entry.part.parcel.ue_id)
    if held := list(alike.filter(held=True).order_by("-pk")[:EVIDENCE]):
        evidence = [
            set(each) for each in alike.order_by("-pk").values_list("candidates", flat=True)[:EVIDENCE]
        ]
        for each in held:
            chosen = _choice(each, evidence)
            if chosen and (part := SmsPart.objects.filter(pk=chosen).first()):
                SmsReceipt.objects.filter(pk=each.pk).update(part=part, held=False)
                settled.append((part, each.failure))
            elif each == entry:
                advise("A receipt cannot be matched to one SMS for sure. Check VAE_SMPP_ID_FORMAT.")
                doubted = [part.parcel_id for part in parts]
                Parcel.objects.filter(pk__in=doubted, stage=Stage.SENT).update(problem=IN_DOUBT)
    return settled


def _choice(entry: SmsReceipt, evidence: list[set[str]]) -> int | None:
    """The one part that is left. `evidence` has the formats that fit other receipts, the newest first."""
    formats = set(entry.candidates)
    if settings.VAE_SMPP_ID_FORMAT != AUTO:
        formats &= {settings.VAE_SMPP_ID_FORMAT}
    else:
        for others in evidence:
            if not formats & others:
                break  # The centre had another format then.
            formats &= others
        if not entry.addressed and SAME not in formats:
            return None  # With no address, an id that fits only when converted may be chance.
    left = {pk for name in formats for pk in entry.candidates[name]}
    return left.pop() if len(left) == 1 else None
