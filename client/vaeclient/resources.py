"""What an application has created on the server."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, NamedTuple

from vaeclient import documents
from vaeclient.client import Answer
from vaeclient.documents import Document, document
from vaeclient.errors import Problem

if TYPE_CHECKING:
    from vaeclient.application import Application


class Progress(NamedTuple):
    """How many vehicles have answered a downlink so far."""

    acknowledged: int
    refused: int


@dataclass(eq=False)
class Resource:
    """What an application has created. `data` is the server's answer."""

    application: "Application" = field(repr=False)
    uri: str
    data: Document = field(repr=False)

    async def change(self, **fields: Any) -> None:
        """A PUT with these attributes in place of the present ones. None removes one."""
        kept = {name: value for name, value in self.data.items() if name != "requestTestNotification"}
        answer = await self.application.client.request("PUT", self.uri, document(fields, **kept))
        self.data = answer.data

    async def delete(self) -> None:
        await self.application._delete(self.uri)


class Subscription(Resource):
    """To one V2X service. Its uplinks arrive at the application."""

    async def send(
        self,
        payload: bytes | str,
        *,
        ue_id: str | None = None,
        group_id: str | None = None,
        geo_id: str | None = None,
        geo_area: Document | None = None,
        duration: datetime | timedelta | None = None,
        report: bool = True,
        **fields: Any,
    ) -> str:
        """Returns the delivery's URI once it is stored. With `report`, a `ReceptionReport` follows."""
        if not report:
            fields["receptionRepReq"] = False
        posting = self._post(payload, ue_id, group_id, geo_id, geo_area, duration, fields)
        if _is_reported_here(fields) and self.uri in self.application._temporary:
            return await self.application._reports.expect(self.uri, posting)
        return (await posting).headers["Location"]

    async def deliver(
        self,
        payload: bytes | str,
        *,
        ue_id: str | None = None,
        group_id: str | None = None,
        geo_id: str | None = None,
        geo_area: Document | None = None,
        duration: datetime | timedelta | None = None,
        **fields: Any,
    ) -> str:
        """Sends, and waits for the report. Raises NotDelivered if that is FAIL."""
        if not _is_reported_here(fields):
            raise ValueError("The report would not come here. Use `send`.")
        self.application._require_heard(self)
        posting = self._post(payload, ue_id, group_id, geo_id, geo_area, duration, fields)
        return await self.application._reports.wait(self.uri, posting)

    async def _post(
        self,
        payload: bytes | str,
        ue_id: str | None,
        group_id: str | None,
        geo_id: str | None,
        geo_area: Document | None,
        duration: datetime | timedelta | None,
        fields: Document,
    ) -> Answer:
        to = {"ueId": ue_id, "groupId": group_id, "geoId": geo_id, "geoArea": geo_area}
        body = document(fields, payload=documents.binary(payload), duration=duration, **to)
        return await self.application.client.request("POST", f"{self.uri}/message-deliveries", body)

    async def progress(self, delivery: str) -> Progress:
        """`delivery` is what `send` or `deliver` returned. Once it has ended, the `Problem` is 404."""
        counts = (await self.application.client.request("GET", self._own(delivery))).data["progress"]
        return Progress(counts["acknowledged"], counts["refused"])

    async def withdraw(self, delivery: str) -> None:
        """Ends it, unless it has ended. If it had a `duration`, each vehicle that got it is told."""
        try:
            await self.application.client.request("DELETE", self._own(delivery))
        except Problem as problem:
            if problem.status != 404:
                raise
        self.application._reports.forget(delivery)

    def _own(self, delivery: str) -> str:
        """Else a mistaken URI would pass for one that has ended, or delete something else."""
        if not delivery.startswith(f"{self.uri}/message-deliveries/"):
            raise ValueError(f"{delivery!r} is not the URI of a delivery of this subscription.")
        return delivery


def _is_reported_here(fields: Document) -> bool:
    return fields.get("receptionRepReq") is not False and "notifUri" not in fields
