"""What arrives: frames at a vehicle, and notifications at an application server."""

import base64
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from vaeclient.documents import Document
from vaeclient.errors import Problem

UNREADABLE = (KeyError, TypeError, ValueError, AttributeError)
CONFIGURATIONS = ("zone", "reporting", "session", "v2v", "pc5", "schedule", "adaptation")  # For `accepts`.


class Address(NamedTuple):
    """In MSGin5G. A plain pair does as well."""

    type: str  # UE, AS, GROUP, TOPIC or BC.
    name: str


@dataclass(frozen=True, eq=False)
class Incoming:
    """`data` is the JSON as it came. What has no class of its own arrives as this one."""

    data: Any

    @property
    def type(self) -> str:
        """A frame's type. A notification has none."""
        return str(self.data.get("type", "")) if isinstance(self.data, dict) else ""


@dataclass(frozen=True, eq=False)
class _Known(Incoming):
    data: Any = field(repr=False)


@dataclass(frozen=True, eq=False)
class _V2x(_Known):
    payload: bytes
    service: str

    @property
    def text(self) -> str:
        """The payload as UTF-8, with U+FFFD for what is not."""
        return self.payload.decode(errors="replace")


@dataclass(frozen=True, eq=False)
class Downlink(_V2x):
    group_id: str | None
    geo_id: str | None

    @property
    def id(self) -> str:
        return str(self.data["id"])

    @property
    def geo_area(self) -> Document | None:
        """The shape that its sender gave in place of a `geo_id`."""
        return self.data.get("geoArea")

    @property
    def expires(self) -> datetime | None:
        """If its sender gave a duration. Should it end before that, a `Withdrawal` comes."""
        return datetime.fromisoformat(self.data["expires"]) if "expires" in self.data else None


@dataclass(frozen=True, eq=False)
class Withdrawal(_Known):
    """A downlink has ended early."""

    ref: str  # The `id` of that `Downlink`.


@dataclass(frozen=True, eq=False)
class Uplink(_V2x):
    ue_id: str
    geo_id: str | None
    subscription: str  # Its URI.

    @property
    def position(self) -> Document | None:
        """`lat`, `lon` and `time`, and `speed` and `heading` if known. It needs the right to positions."""
        return self.data.get("position")


@dataclass(frozen=True, eq=False)
class ReceptionReport(_Known):
    """The end of a downlink."""

    delivery: str  # The URI that `Subscription.send` returned.
    delivered: bool


@dataclass(frozen=True, eq=False)
class Undelivered(_Known):
    """An application server did not take the uplink for which `Vehicle.send` returned this `msg_id`."""

    msg_id: str
    problem: Problem


@dataclass(frozen=True, eq=False)
class Message(_Known):
    """A whole MSGin5G message."""

    text: str
    sender: Address
    to: Address
    msg_id: str


@dataclass(frozen=True, eq=False)
class MessageReport(_Known):
    """What became of an MSGin5G message."""

    msg_id: str
    sender: Address
    delivered: bool
    cause: str


@dataclass(frozen=True, eq=False)
class File(_Known):
    """A distributed file, downloaded and verified."""

    name: str  # Its fileDisplayUri, which is the sender's text and no safe file name.
    path: Path
    size: int
    sha256: str


@dataclass(frozen=True, eq=False)
class Group(_Known):
    """The state of a dynamic group that this vehicle is in, or was."""

    group_id: str
    leader_id: str
    active: bool


@dataclass(frozen=True, eq=False)
class Configuration(_Known):
    """The current version of something that an application keeps on this vehicle. `type` says of what."""

    config_id: str  # A session's id, or empty for a schedule, of which there is only one.
    active: bool  # False withdraws it.


@dataclass(frozen=True, eq=False)
class Crossing(_Known):
    """A device has entered or left a zone."""

    ue_id: str
    zone_id: str
    entered: bool
    time: datetime


class Neighbour(NamedTuple):
    ue_id: str
    lat: float
    lon: float
    distance: int  # In metres, from the host.


@dataclass(frozen=True, eq=False)
class Neighbours(_Known):
    """Who is within range of a host vehicle now."""

    resource: str  # Its URI.
    host: Neighbour
    nearby: list[Neighbour]  # The nearest first.


@dataclass(frozen=True, eq=False)
class Outcome(_Known):
    """Whether vehicles have taken a session or a PC5 provisioning, or a change of one."""

    resource: str  # Its URI.
    action: str  # For a session, ESTABLISHMENT or UPDATE.
    succeeded: bool


@dataclass(frozen=True, eq=False)
class Proposal(_Known):
    """The links to these vehicles allow other levels of automation. See `Application.agree`."""

    levels: dict[str, int]  # From 0 to 5, by ueId.


@dataclass(frozen=True, eq=False)
class QosChange(_Known):
    """These vehicles have gained priority after a `Proposal`, or lost it again."""

    ue_ids: list[str]


def from_frame(data: Document) -> Incoming:
    match data["type"]:
        case "downlink":
            payload = base64.b64decode(data["payload"])
            return Downlink(data, payload, data["serviceId"], data.get("groupId"), data.get("geoId"))
        case "withdraw":
            return Withdrawal(data, data["ref"])
        case "message":
            return _message(data)
        case "report":
            return _message_report(data)
        case "group":
            return Group(data, data["groupId"], data.get("leaderId", ""), data["active"])
        case "undelivered":
            return Undelivered(data, data["msgId"], Problem(data["problem"]))
        case kind if kind in CONFIGURATIONS:
            return Configuration(data, data.get("configId") or data.get("sessionId", ""), data["active"])
    return Incoming(data)


def from_notification(data: Any, link: str) -> Incoming:
    """A notification names no type, so its attributes must tell."""
    match data:
        case "SUCCESS" | "FAIL":
            return ReceptionReport(data, link.partition("<")[2].partition(">")[0], data == "SUCCESS")
        case {"resourceUri": uri, "ueId": ue_id, "payload": payload}:
            service, geo_id = data.get("serviceId", ""), data.get("geoId")
            return Uplink(data, base64.b64decode(payload), service, ue_id, geo_id, uri)
        case {"delivSt": _, "msgId": _}:
            return _message_report(data)
        case {"oriAddr": _, "destAddr": _, "msgId": _}:
            return _message(data)
        case {"vruZoneId": zone_id, "ueId": ue_id, "enterLeaveInfo": info}:
            return Crossing(data, ue_id, zone_id, "duration" in info, datetime.fromisoformat(info["time"]))
        case {"resourceUri": uri, "nearbyUeInfo": [host, *nearby]}:
            return Neighbours(data, uri, _neighbour(host), [_neighbour(each) for each in nearby])
        case {"resourceUri": uri, "result": "SUCCESS" | "FAIL" as result}:
            return Outcome(data, uri, data.get("action", ""), result == "SUCCESS")
        case {"subscriptionId": _, "adaptReports": reports}:
            levels = {u: int(each["qosChangeInfo"]["loa"][0]) for each in reports for u in each["ueIdsList"]}
            return Proposal(data, levels)
        case {"subscriptionId": _, "reports": reports}:
            return QosChange(data, [ue_id for each in reports for ue_id in each["ueIdsList"]])
    return Incoming(data)


def _neighbour(data: Document) -> Neighbour:
    """TS 23.032 clause 6.1: a sign and 23 bits of latitude, and 24 bits of longitude in two's complement."""
    point = bytes.fromhex(data["location"]["eutraLocation"]["geographicalInformation"])
    sign, north = divmod(int.from_bytes(point[1:4]), 2**23)
    lat = (
        (north + 0.5) * 90 / 2**23 * (-1 if sign else 1)
    )  # The middle of the step that the number stands for.
    lon = (int.from_bytes(point[4:7], signed=True) + 0.5) * 360 / 2**24
    return Neighbour(data["nearbyUeId"], lat, lon, data["distance"])


def _address(data: Document) -> Address:
    return Address(data["addrType"], data["addr"])


def _message(data: Document) -> Message:
    sender, to = _address(data["oriAddr"]), _address(data["destAddr"])
    return Message(data, data.get("payload", ""), sender, to, data["msgId"])


def _message_report(data: Document) -> MessageReport:
    delivered, cause = data["delivSt"] == "REPT_DELY_SUCCESS", data.get("failureCause", "")
    return MessageReport(data, data["msgId"], _address(data["oriAddr"]), delivered, cause)
