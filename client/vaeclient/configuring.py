"""An application's methods for the APIs that configure vehicles and watch them."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from vaeclient import documents
from vaeclient.areas import shape_of
from vaeclient.documents import Document, document, names
from vaeclient.inbox import Inbox, Verdict
from vaeclient.incoming import Proposal
from vaeclient.resources import Resource
from vaeclient.webhook import Listener

Moment = datetime | timedelta


class Configuring(Inbox):
    """`qos` is an AppplicationQosRequirement, such as {"pqi": 21}."""

    name: str
    _listener: Listener | None

    async def create(self, path: str, body: Document, *, keep: bool = False, notify: bool = True) -> Resource:
        raise NotImplementedError

    async def add_zone(
        self,
        area: Document | str,
        *,
        ue_types: Iterable[str] = ("PEDESTRIAN",),
        messages: Iterable[str] = ("VAM",),
        qos: Document | None = None,
        keep: bool = False,
        **fields: Any,
    ) -> Resource:
        """`area` is a 3GPP shape or a `circle`. Each entry and exit arrives as a `Crossing`."""
        self._require_webhook("Zones have")
        body = document(
            fields,
            requestorId=self.name,
            areaOfInterest=shape_of(area),
            vruZoneInfo={"ueTypes": names(ue_types, "ue_types"), "zoneType": "STATIC"},
            vruAppReqs=document({}, supportedMsgs=names(messages, "messages") or None, appQosReq=qos),
        )
        return await self.create("/vae-vzm/v1/subscriptions", body, keep=keep)

    async def watch_around(self, ue_id: str, metres: int, *, keep: bool = False, **fields: Any) -> Resource:
        """Each change within that range of the vehicle arrives as `Neighbours`."""
        body = document(fields, ueId=ue_id, range=metres)
        return await self.create("/vae-hdmap-dynamic-info/v1/subscriptions", body, keep=keep)

    async def start_session(
        self, ue_id: str, service: str, *, qos: Document | None = None, keep: bool = False, **fields: Any
    ) -> Resource:
        """The vehicle's answer arrives as an `Outcome`."""
        body = document(fields, appSerId=self.name, ueId=ue_id, serviceId=service, appQosReq=qos)
        return await self.create("/vae-session-Oriented-service/v1/subscriptions", body, keep=keep)

    async def configure_v2v(
        self,
        *,
        group_id: str | None = None,
        service: str | None = None,
        relays: Iterable[str] = (),
        qos: Document | None = None,
        keep: bool = False,
        **fields: Any,
    ) -> Resource:
        """`relays` are the candidates, the best first."""
        candidates = names(relays, "relays") or None
        body = document(fields, groupId=group_id, serviceId=service, canUeIds=candidates, appQosReq=qos)
        return await self.create("/vae-v2v-config-req/v1/configurations", body, keep=keep, notify=False)

    async def provision_pc5(
        self,
        service: str,
        *,
        ue_id: str | None = None,
        group_id: str | None = None,
        plmns: Iterable[tuple[str, str]] = (),
        qos: Document | None = None,
        keep: bool = False,
        **fields: Any,
    ) -> Resource:
        """`plmns` are pairs of MCC and MNC. The vehicles' answers arrive as one `Outcome`."""
        listed = [{"mcc": mcc, "mnc": mnc} for mcc, mnc in plmns] or None
        body = document(
            fields, serviceId=service, ueId=ue_id, groupId=group_id, plmnList=listed, appQosReq=qos
        )
        return await self.create("/vae-pc5-prov-req/v1/subscriptions", body, keep=keep)

    async def schedule_v2p(
        self,
        windows: Iterable[tuple[Moment, Moment]],
        *,
        every: int | None = None,
        group_id: str | None = None,
        service: str | None = None,
        qos: Document | None = None,
        keep: bool = False,
        **fields: Any,
    ) -> Resource:
        """`windows` are pairs of start and stop, which repeat after `every` seconds."""
        listed = [{"startTime": start, "stopTime": stop} for start, stop in windows]
        pattern = document({}, timeWindows=listed, periodicity=every)
        to = {"groupId": group_id, "serviceId": service}
        body = document(fields, requestorId=self.name, v2pQosReqs=qos or {}, trafficPattern=pattern, **to)
        return await self.create("/vae-v2P-app-req/v1/provisionings", body, keep=keep, notify=False)

    async def watch_links(
        self,
        *,
        ue_id: str | None = None,
        group_id: str | None = None,
        service: str | None = None,
        keep: bool = False,
        **fields: Any,
    ) -> Resource:
        """A link that degrades or recovers arrives as a `Proposal`."""
        self._require_webhook("QoS control has")
        body = document(fields, subscTarget=document({}, ueId=ue_id, groupId=group_id, serviceId=service))
        return await self.create("/vae-sqci/v1/subscriptions", body, keep=keep)

    def agree(self, proposal: Proposal, ue_ids: Iterable[str] | None = None) -> None:
        """For these vehicles, or for all. A proposal that is only acknowledged changes nothing."""
        chosen = list(proposal.levels) if ue_ids is None else names(ue_ids, "ue_ids")
        feedback = {"result": "POSITIVE", "adaptFeedbacks": [{"ueIdsList": chosen}]}
        self._decide(
            proposal, Verdict(answer=documents.encode(feedback if chosen else {"result": "NEGATIVE"}))
        )

    def _require_webhook(self, who: str) -> Listener:
        if not self._listener:
            raise ValueError(f"{who} no WebSocket for notifications. Give the Application a webhook.")
        return self._listener
