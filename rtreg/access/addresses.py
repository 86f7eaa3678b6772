"""Which addresses are this machine's own, and which may connect."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import Self

Network = IPv4Network | IPv6Network


def numeric(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host.strip("[]"))
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = numeric(host)
    return address.is_loopback if address else host == "localhost"


class GuardedHost(str):
    """An address to listen on, with the networks that may connect to it. Without any, all may.

    The two travel as one, so that a port which an adapter opens later is guarded as its first is.
    """

    allowed: tuple[Network, ...]

    def __new__(cls, host: str, allowed: Iterable[Network]) -> Self:
        made = super().__new__(cls, host)
        made.allowed = tuple(allowed)
        return made

    def admits(self, peer: str) -> bool:
        return not self.allowed or any(ip_address(peer) in network for network in self.allowed)
