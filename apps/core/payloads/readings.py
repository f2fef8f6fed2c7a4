"""What a payload says, in degrees, metres and seconds. Tuples, since they are the cheapest to make."""

from typing import Literal, NamedTuple

Termination = Literal["cancellation", "negation"]  # By the station that raised the event, or by another.
Shape = Literal["circle", "rectangle", "ellipse"]


class Awareness(NamedTuple):
    """Where the sender is. `lat` and `lon` are None together."""

    kind: str  # CAM, VAM or BSM.
    station_id: int  # A pseudonym, which changes on the way.
    lat: float | None
    lon: float | None
    speed: float | None
    heading: float | None  # Clockwise from north, under 360.
    json_version: str | None = None  # Of its-client's envelope, if it came in one.
    accuracy: float | None = None  # Its confidence ellipse's semi-major axis. Infinite if out of range.


class ActionId(NamedTuple):
    """Names an event, through its updates and its end."""

    station: int
    sequence: int


class Area(NamedTuple):
    """The destination of a GeoNetworking packet (ETSI EN 302 931)."""

    shape: Shape
    lat: float
    lon: float
    a: int  # From the centre to the edge, along `angle`.
    b: int  # The same across it. For a circle both are the radius.
    angle: int  # Clockwise from north.


class Denm(NamedTuple):
    """An event. Its position is not the sender's."""

    kind: str  # Always DENM.
    station_id: int
    action_id: ActionId
    detection_time: float  # Unix time. The validity counts from here.
    reference_time: float  # Each update has a later one, and a repetition the same.
    termination: Termination | None
    lat: float | None
    lon: float | None
    distance: float | None  # The upper end of its class, and so infinite for "over 10 km".
    validity: int
    cause: int | None
    sub_cause: int | None
    area: Area | None = None
    json_version: str | None = None


class Named(NamedTuple):
    """A message of which we read only the type."""

    kind: str
    json_version: str | None = None


Reading = Awareness | Denm | Named
