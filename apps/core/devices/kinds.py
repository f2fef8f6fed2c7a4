"""What a delivery is. Each row stores its kind, which is the name of its API's proxy model."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, Protocol

from apps.core.clients.principals import Principal
from apps.core.devices.models import Delivery, Device
from apps.core.outbox.services import Notice
from apps.core.runtime import declarations
from apps.core.sbi.models import Resource

if TYPE_CHECKING:
    from apps.core.devices.services.deliveries import Answer
    from apps.core.devices.services.inbox import Held
    from apps.core.devices.services.results import Conclusion

# Takes the device, the delivery's id and its frame. Gives a notification's URI, kind and body.
Writer = Callable[[Device, int, dict[str, Any]], tuple[str, str, str] | None]


class Connected(Protocol):
    """A device on the link."""

    ue_id: str
    principal: Principal
    segment_size: int


@dataclass(frozen=True)
class DeliveryKind:
    model: type[Delivery]
    # The frames that one device gets for it. By default, each gets the stored frame.
    frames: Callable[["Held", Connected], Iterable[bytes]] | None = None
    # By route, for devices that are reached over HTTP. Any other route refuses it.
    requests: Mapping[str, Writer] = field(default_factory=dict)
    # Tells senders the results. It gets the deliveries that have just got theirs, in that transaction.
    report: Callable[[list[Any]], Iterable[Notice]] | None = None
    # Records those of the answers that it owes, though no frame is on its way on that connection.
    late_answers: Callable[[Sequence["Answer"]], list[bool]] | None = None
    # False only for the frame types that vehicles knew before there was `accepts`.
    needs_accepts: bool = True

    @property
    def is_unhurried(self) -> bool:
        """Its acknowledgements may wait half a second to be stored."""
        return False


@dataclass(frozen=True)
class StateKind(DeliveryKind):
    """The frames of a state. See `states`."""

    # Each `register` brings the current version again, since a device that has restarted has forgotten it.
    repeated: bool = True
    # Makes one frame of all those that a device holds, the oldest first. Of none, it makes the withdrawal.
    merge: Callable[[list[dict[str, Any]]], dict[str, Any]] | None = None
    # The fields in which the frames for these devices differ, by ueId.
    personal: Callable[[Resource, Collection[str]], Mapping[str, dict[str, Any]]] | None = None
    # Gets the locked resource when requests that `results.expect` has noted have their result.
    concluded: Callable[[Any, "Conclusion"], Iterable[Notice]] | None = None

    @property
    def is_unhurried(self) -> bool:
        return self.repeated and not (self.concluded or self.report)  # Its devices expect repeats.


UNDECLARED = DeliveryKind(Delivery, needs_accepts=False)
PLAIN_STATE = StateKind(Delivery, repeated=False)


@cache
def declared() -> dict[str, DeliveryKind]:
    return {kind.model._meta.label_lower: kind for kind in declarations.listed("outbound")}


def kind_of(name: str) -> DeliveryKind:
    return declared().get(name, UNDECLARED)


def state_kind_of(name: str) -> StateKind:
    return kind if isinstance(kind := kind_of(name), StateKind) else PLAIN_STATE
