"""One end of a message: the type and the name in an Address."""

from typing import Any, NamedTuple

from apps.core.devices import addresses

UE, AS, GROUP, BC, TOPIC = TYPES = ("UE", "AS", "GROUP", "BC", "TOPIC")


class Party(NamedTuple):
    kind: str
    name: str

    @classmethod
    def of(cls, address: dict[str, Any]) -> "Party":
        return cls(address["addrType"], address["addr"])

    @classmethod
    def of_key(cls, key: str) -> "Party":
        return cls(addresses.kind_of(key).upper(), addresses.name_of(key))

    @property
    def address(self) -> dict[str, str]:
        return {"addrType": self.kind, "addr": self.name}

    @property
    def key(self) -> str:
        """As deliveries are addressed."""
        return addresses.join(self.kind.lower(), self.name)
