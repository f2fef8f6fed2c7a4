"""Decides where a URI that a client supplied may lead. The settings import it, so it needs no Django."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from yarl import URL

MAX_URI = 2048
NAT64 = IPv6Network("64:ff9b::/96")
GLOBAL_UNICAST = IPv6Network("2000::/3")
IETF_ASSIGNMENTS = IPv4Network("192.0.0.0/24")  # Older Pythons count most of it as global.
# Resolvers read a name that ends in a number, such as 127.1 or 0x7f000001, as an IPv4 address.
HOST_NAME = re.compile(r"([a-z0-9_-]{1,63}\.)*(?!(\d+|0x[0-9a-f]*)$)[a-z0-9_-]{1,63}")


class Refused(Exception):
    """Its text completes the name of the attribute that holds the URI."""


def _address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(host)
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


def is_address(host: str) -> bool:
    return _address(host) is not None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"


def _is_public(address: IPv4Address | IPv6Address) -> bool:
    if isinstance(address, IPv4Address):
        return address.is_global and not address.is_multicast and address not in IETF_ASSIGNMENTS
    if carried := IPv4Address(int(address) & 0xFFFFFFFF) if address in NAT64 else address.sixtofour:
        return _is_public(carried)
    return address.is_global and address in GLOBAL_UNICAST


def plain_name(host: str) -> str:
    return host.lower().removesuffix(".")


@dataclass(frozen=True)
class EgressPolicy:
    public: bool = False
    loopback: bool = False
    networks: tuple[IPv4Network | IPv6Network, ...] = ()
    names: frozenset[str] = frozenset()
    owner: str = "the operator's VAE_EGRESS_ALLOW"

    @classmethod
    def parse(cls, setting: str) -> "EgressPolicy":
        entries = {plain_name(entry) for entry in setting.replace(",", " ").split()}
        names = {entry for entry in entries - {"public", "loopback"} if HOST_NAME.fullmatch(entry)}
        networks = []
        for entry in sorted(entries - names - {"public", "loopback"}):
            try:
                networks.append(ip_network(entry, strict=False))
            except ValueError:
                raise ValueError(f"{entry!r} is not public, loopback, a CIDR or a host name.") from None
        return cls("public" in entries, "loopback" in entries, tuple(networks), frozenset(names))

    @classmethod
    def for_hosts_of(cls, *uris: str) -> "EgressPolicy":
        """For URIs that the operator entered."""
        hosts = {plain_name(URL(uri).raw_host or "") for uri in uris}
        addresses = filter(None, map(_address, hosts))
        return cls(networks=tuple(map(ip_network, addresses)), names=frozenset(hosts), owner="its entry")

    def allows_address(self, text: str, name: str = "") -> bool:
        """May we connect to this address, which `name` resolved to? A listed name may lead anywhere."""
        address = _address(text)
        return address is not None and (
            plain_name(name) in self.names
            or (self.loopback and address.is_loopback)
            or (self.public and _is_public(address))
            or any(address in network for network in self.networks)
        )

    def refusal_of_addresses(self, host: str) -> Refused:
        return Refused(f"leads to {host}, whose addresses {self.owner} does not allow")

    def check(self, uri: str) -> URL:
        """Refuses what is plainly not allowed, without resolving a name."""
        if len(uri) > MAX_URI:
            raise Refused(f"must have at most {MAX_URI} characters")
        try:
            url = URL(uri)
            host = plain_name(url.raw_host or "")
        except (ValueError, IndexError):
            url, host = URL(), ""
        readable = uri.isprintable() and " " not in uri and (_address(host) or HOST_NAME.fullmatch(host))
        if url.scheme not in ("http", "https") or not readable or url.port == 0:
            raise Refused("must be an absolute http or https URI")
        if _address(host):
            allowed = self.allows_address(host)
        elif host == "localhost":
            allowed = self.allows_address("127.0.0.1", host) or self.allows_address("::1", host)
        else:
            allowed = self.public or host in self.names
        if not allowed:
            raise Refused(f"leads to {host}, which {self.owner} does not allow")
        # A signed URL must go out as it came in, and yarl would rewrite its escapes.
        return URL(uri, encoded=True) if "%" in uri and uri.isascii() and host in uri else url
