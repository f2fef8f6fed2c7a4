import asyncio
import time
from functools import partial
from typing import Any

from django.conf import settings
from smpplib import consts

from apps.access.link.hub import Hub
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.bearers import Bearer, Broken, advise
from apps.msgin5g.gateways.models import L3G, Parcel
from apps.msgin5g.gateways.sms import addresses, coding, login, messages, pdus, receipts, smpp
from apps.msgin5g.gateways.sms.pdus import HAS_HEADER, MESSAGE_TYPE  # noqa: F401
from apps.msgin5g.gateways.sms.receipts import STATES  # noqa: F401

BUSY = (
    consts.SMPP_ESME_RTHROTTLED,
    consts.SMPP_ESME_RMSGQFUL,
    consts.SMPP_ESME_RSYSERR,
    consts.SMPP_ESME_RX_T_APPN,
)
WRONG_LOGIN = (consts.SMPP_ESME_RINVPASWD, consts.SMPP_ESME_RINVSYSID, consts.SMPP_ESME_RBINDFAIL)
LONGEST_PAUSE = 30.0
UNANSWERED, UNANSWERED_PAUSE = "The SMS centre did not answer it", 60.0
LONGEST_NAME, LONGEST_ADDRESS = 11, 20  # TS 23.040 clause 9.1.2.5, and SMPP 3.4 section 4.4.1.


class SmsBearer(Bearer):
    gateway, name = L3G, "SMS gateway"

    def __init__(self, hub: Hub | None = None) -> None:
        super().__init__(hub)
        self.window = settings.VAE_SMPP_WINDOW
        self.sessions: list[smpp.Session] = []
        self.cut_logins: set[str] = set()  # The URLs whose centre took the login only when it was cut.
        self.refusal, self.bind_pause, self.bind_at = "", 0.0, 0.0

    async def open(self) -> None:
        self.submitting: dict[asyncio.Task[int], float] = {}  # With the time at which each began.
        self.pause = self.resume_at = 0.0
        if time.monotonic() < self.bind_at:
            raise Broken(self.refusal)
        try:
            if settings.VAE_SMPP_BIND == "separate" or settings.VAE_SMPP_RECEIVER_URL:
                await self._bind("receiver", settings.VAE_SMPP_RECEIVER_URL or settings.VAE_SMPP_URL)
                self.session = await self._bind("transmitter", settings.VAE_SMPP_URL)
            else:
                self.session = await self._bind("transceiver", settings.VAE_SMPP_URL)
        except smpp.NotBound as error:
            if error.status in WRONG_LOGIN:  # Centres lock an account that keeps trying.
                self.refusal, self.bind_pause = str(error), min(self.bind_pause * 2 or 1.0, LONGEST_PAUSE)
                self.bind_at = time.monotonic() + self.bind_pause
            raise
        self.bind_pause = 0.0
        source = settings.VAE_SMS_SOURCE.removeprefix("+")
        if len(source) > (limit := LONGEST_ADDRESS if source.isdecimal() else LONGEST_NAME):
            advise(f"VAE_SMS_SOURCE has more than {limit} characters. The SMS centre may refuse or cut it.")

    async def _bind(self, role: str, url: str) -> smpp.Session:
        """A login that is longer than SMPP allows goes whole, and if that fails, cut to SMPP's limits."""
        cut, cuts = url in self.cut_logins, login.cuts(url)
        try:
            return await self._session(role, url, cut)
        except smpp.NotBound as error:
            if not cuts:
                raise
            first = error
        try:
            session = await self._session(role, url, not cut)
        except smpp.NotBound as error:
            raise smpp.NotBound(
                f"{first}. Tried whole, and with {cuts}", first.status or error.status
            ) from None
        self.cut_logins ^= {url}
        if not cut:
            advise(f"The SMS centre took the bind only with {cuts}. Write it so in the centre's URL.")
        return session

    async def _session(self, role: str, url: str, cut: bool) -> smpp.Session:
        session = smpp.Session(self._delivered)
        try:
            await session.bind(role, url, cut)
        except Broken:
            await session.close()
            raise
        self.sessions.append(session)
        return session

    async def close(self) -> None:
        sessions, self.sessions = self.sessions, []
        await asyncio.gather(*(session.close() for session in sessions))

    async def attend(self) -> None:
        for session in self.sessions:
            if session.problem:
                raise Broken(session.problem)

    async def send(self, parcel: Parcel) -> None:
        """After a break it goes on with the first part that the centre has not taken."""
        sms = await self.store(messages.outgoing, parcel)
        if not sms.msisdn:
            await self.store(parcels.conclude, parcel, messages.NO_NUMBER)
            return
        for number in sms.unsent:
            if (wait := self.resume_at - time.monotonic()) > 0:
                await asyncio.sleep(min(wait, 1))
                return
            await self.attend()
            task = asyncio.create_task(self._submit(parcel, sms, number))
            self.submitting[task] = time.monotonic()
            task.add_done_callback(self.submitting.pop)
            status = await task
            if status == consts.SMPP_ESME_RINVBNDSTS:
                raise Broken(smpp.LOST_BIND)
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
        """Throttling is about the whole session. The others may be about this recipient alone."""
        if time.monotonic() > self.resume_at:
            self.pause = min(self.pause * 2 or 1.0, LONGEST_PAUSE)
        if status == consts.SMPP_ESME_RTHROTTLED:
            self.resume_at = time.monotonic() + self.pause
        await self.store(parcels.postpone, parcel, smpp.describe(status), self.pause or 1.0)

    async def _submit(self, parcel: Parcel, sms: messages.Outgoing, number: int) -> int:
        try:
            status, body = await self.session.request("submit_sm", **_fields(parcel, sms, number))
        except Broken:
            # After a second break it may be the cause, and must not end every session.
            pause = UNANSWERED_PAUSE if parcel.problem == UNANSWERED else 0
            await self.store(parcels.postpone, parcel, UNANSWERED, pause)
            raise
        if not status:
            await self.store(messages.submitted, parcel, number, pdus.text(body), sms.msisdn)
        return status

    async def _delivered(self, pdu: Any) -> int:
        source, to = pdus.text(pdu.source_addr), pdus.text(pdu.destination_addr)
        tons = {"source_ton": pdu.source_addr_ton, "to_ton": pdu.dest_addr_ton}
        if receipts.is_receipt(pdu):
            if receipt := receipts.read(pdu):
                # A receipt can overtake the response that names its SMS.
                if earlier := [task for task, began in self.submitting.items() if began <= pdu.arrived_at]:
                    await asyncio.wait(earlier)
                enter = partial(messages.receipt, tagged_id=receipt.tagged_id, to=to, **tons)
                await self.store(enter, receipt.quoted_id, source, receipt.failure)
            return consts.SMPP_ESME_ROK
        place, octets, data_coding = None, pdus.user_data(pdu), pdu.data_coding
        if pdu.esm_class & HAS_HEADER:
            data_coding = coding.with_languages(data_coding, octets)
            place, octets = coding.without_header(octets)
        if not place and 0 < (pdu.sar_total_segments or 0) <= coding.MAX_PARTS:
            reference = (pdu.sar_msg_ref_num or 0) & 0xFFFF
            place = coding.Place(reference, pdu.sar_total_segments, pdu.sar_segment_seqnum or 0)
        known = await self.store(partial(messages.incoming, **tons), source, to, data_coding, place, octets)
        return consts.SMPP_ESME_ROK if known else consts.SMPP_ESME_RX_R_APPN


def _fields(parcel: Parcel, sms: messages.Outgoing, number: int) -> dict[str, Any]:
    place, piece = coding.Place(parcel.pk, sms.total, number), sms.unsent[number]
    seconds = max(int(parcel.expires_at.timestamp() - time.time()), 1)
    days, seconds = divmod(min(seconds, 28 * 86400), 86400)
    source = addresses.written(sms.source, settings.VAE_SMPP_SOURCE_TON, settings.VAE_SMPP_SOURCE_NPI)
    to = addresses.written(f"+{sms.msisdn}", settings.VAE_SMPP_DEST_TON, settings.VAE_SMPP_DEST_NPI)
    return {
        **dict(zip(("source_addr_ton", "source_addr_npi", "source_addr"), source, strict=True)),
        **dict(zip(("dest_addr_ton", "dest_addr_npi", "destination_addr"), to, strict=True)),
        "esm_class": HAS_HEADER if sms.total > 1 else 0,
        "validity_period": f"0000{days:02d}{time.strftime('%H%M%S', time.gmtime(seconds))}000R",
        "registered_delivery": int(parcel.wants_report),
        "data_coding": sms.coding,
        "short_message": coding.with_header(place, piece) if sms.total > 1 else piece,
    }
