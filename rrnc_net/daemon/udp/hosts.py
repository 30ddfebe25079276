"""IP addresses, to and from the forms that the socket module uses."""

import ipaddress
import socket
from typing import Any

Host = ipaddress.IPv4Address | ipaddress.IPv6Address

ANY_IPV4: Host = ipaddress.IPv4Address("0.0.0.0")
ANY_IPV6: Host = ipaddress.IPv6Address("::")


def literal(text: str) -> Host | None:
    """The address that `text` spells, or None if it is a name."""
    bare, _, zone = text.partition("%")
    try:
        host = ipaddress.ip_address(bare)
        if isinstance(host, ipaddress.IPv4Address):
            return host
        if zone and host.is_link_local:  # the kernel reports zones by number
            index = int(zone) if zone.isdigit() else socket.if_nametoindex(zone)
            return ipaddress.IPv6Address(f"{bare}%{index}")
    except (ValueError, OSError):
        return None
    return host.ipv4_mapped or host


def from_sockaddr(sockaddr: Any) -> Host:
    zone = sockaddr[3] if len(sockaddr) == 4 else 0
    return ipaddress.ip_address(f"{sockaddr[0].partition('%')[0]}%{zone}" if zone else sockaddr[0])


def to_sockaddr(host: Host, port: int) -> tuple[Any, ...]:
    if isinstance(host, ipaddress.IPv4Address):
        return str(host), port
    return str(host).partition("%")[0], port, 0, int(host.scope_id or 0)


def show(host: Host | str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in str(host) else f"{host}:{port}"
