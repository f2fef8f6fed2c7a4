import asyncio
import re
import time
from typing import Any

from smpplib import consts

from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.bearers import Bearer, Broken
from apps.msgin5g.gateways.models import L3G, Parcel
from apps.msgin5g.gateways.sms import coding, messages, smpp

BUSY = (consts.SMPP_ESME_RTHROTTLED, consts.SMPP_ESME_RMSGQFUL, consts.SMPP_ESME_RSYSERR)
LONGEST_PAUSE = 30.0
HAS_HEADER, MESSAGE_TYPE = 0x40, 0x3C  # Bits of esm_class (SMPP 3.4 section 5.2.12).
# Section 5.2.28, as a receipt's text spells them (appendix B).
STATES = dict(
    enumerate(["ENROUTE", "DELIVRD", "EXPIRED", "DELETED", "UNDELIV", "ACCEPTD", "UNKNOWN", "REJECTD"], 1)
)


class SmsBearer(Bearer):
    gateway, name = L3G, "SMS gateway"

    async def open(self) -> None:
        self.session = smpp.Session(self._delivered)
        self.submitting: set[asyncio.Task[int]] = set()
        self.pause = self.resume_at = 0.0
        await self.session.bind()

    async def close(self) -> None:
        await self.session.close()

    async def attend(self) -> None:
        if self.session.problem:
            raise Broken(self.session.problem)

    async def send(self, parcel: Parcel) -> None:
        """After a break it goes on with the first part that the centre has not taken."""
        sms = await self.store(messages.outgoing, parcel)
        for number in sms.unsent:
            if (wait := self.resume_at - time.monotonic()) > 0:
                await asyncio.sleep(min(wait, 1))
                return
            task = asyncio.create_task(self._submit(parcel, sms, number))
            self.submitting.add(task)
            task.add_done_callback(self.submitting.discard)
            status = await task
            if status == consts.SMPP_ESME_RINVBNDSTS:
                raise Broken("The SMS centre has lost our bind")
            if status in BUSY:
                await self._hold_back(parcel, status)
                return
            if status:
                await self.store(
                    parcels.conclude, parcel, f"The SMS centre refused it: {smpp.describe(status)}"
                )
                return
            self.pause = 0.0
        await self.store(parcels.handed_on, parcel)

    async def _hold_back(self, parcel: Parcel, status: int) -> None:
        """Throttling is about the whole session. The other two may be about this recipient alone."""
        if time.monotonic() > self.resume_at:
            self.pause = min(self.pause * 2 or 1.0, LONGEST_PAUSE)
        if status == consts.SMPP_ESME_RTHROTTLED:
            self.resume_at = time.monotonic() + self.pause
        await self.store(parcels.postpone, parcel, smpp.describe(status), self.pause or 1.0)

    async def _submit(self, parcel: Parcel, sms: messages.Outgoing, number: int) -> int:
        place, piece = coding.Place(parcel.pk, sms.total, number), sms.unsent[number]
        seconds = max(int(parcel.expires_at.timestamp() - time.time()), 1)
        days, seconds = divmod(min(seconds, 28 * 86400), 86400)
        status, body = await self.session.request(
            "submit_sm",
            **_address("source_addr", "source_addr", sms.source),
            **_address("dest_addr", "destination_addr", f"+{sms.msisdn}"),
            esm_class=HAS_HEADER if sms.total > 1 else 0,
            validity_period=f"0000{days:02d}{time.strftime('%H%M%S', time.gmtime(seconds))}000R",
            registered_delivery=int(parcel.wants_report),
            data_coding=sms.coding,
            short_message=coding.with_header(place, piece) if sms.total > 1 else piece,
        )
        if not status:
            await self.store(messages.submitted, parcel, number, _text(body))
        return status

    async def _delivered(self, pdu: Any) -> int:
        octets, source = pdu.message_payload or pdu.short_message or b"", _text(pdu.source_addr)
        if (pdu.esm_class or 0) & MESSAGE_TYPE:
            await self._receipt(pdu, octets.decode("latin-1"), source)
            return consts.SMPP_ESME_ROK
        place = None
        if (pdu.esm_class or 0) & HAS_HEADER:
            place, octets = coding.without_header(octets)
        elif pdu.sar_total_segments:
            place = coding.Place(
                pdu.sar_msg_ref_num or 0, pdu.sar_total_segments, pdu.sar_segment_seqnum or 0
            )
        to = _text(pdu.destination_addr)
        known = await self.store(messages.incoming, source, to, pdu.data_coding or 0, place, octets)
        return consts.SMPP_ESME_ROK if known else consts.SMPP_ESME_RX_R_APPN

    async def _receipt(self, pdu: Any, text: str, source: str) -> None:
        words = dict(reversed(re.findall(r"\b(id|stat|err): ?([!-~]+)", text.lower())))
        state = STATES.get(pdu.message_state) or words.get("stat", "").upper()
        if state in ("", "ENROUTE", "ACCEPTD"):
            return  # It has not reached the device, and may yet.
        if self.submitting:  # A receipt can overtake the response that names its SMS.
            await asyncio.wait(self.submitting)
        error = f", error {words['err']}" if words.get("err", "").strip("0") else ""
        failure = "" if state.startswith("DELIV") else f"The SMS centre reports {state}{error}"
        await self.store(
            messages.receipt, _text(pdu.receipted_message_id) or words.get("id", ""), source, failure
        )


def _text(octets: bytes | None) -> str:
    return (octets or b"").partition(b"\0")[0].decode("latin-1")


def _address(prefix: str, name: str, address: str) -> dict[str, Any]:
    """Section 5.2.5: international with a plus, alphanumeric with letters, and otherwise unknown."""
    kind, plan = (
        (1, 1) if address.startswith("+") else (0, 0) if address.isdecimal() or not address else (5, 0)
    )
    return {f"{prefix}_ton": kind, f"{prefix}_npi": plan, name: address.removeprefix("+")}
