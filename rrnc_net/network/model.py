"""What a network file describes: nodes, their addresses, and the links between them."""

import hashlib
import ipaddress
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Self

from rrnc_net.errors import ConfigError
from rrnc_net.network.header import HEADERS
from rrnc_net.network.wording import listed, quoted, suggestion

DEFAULT_MTU = 1500
DEFAULT_GENERATION_SIZE = 64

_IPV6_AND_UDP_BYTES = 40 + 8
_ROW_ALIGNMENT_BYTES = 32
_LOOPBACK = re.compile(r"localhost|::1|127(\.[0-9]+){3}")
_HOST_NAME = re.compile(r"(?=.{1,254}\Z)(?!-)([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?")


class Role(StrEnum):
    SOURCE = "source"
    RELAY = "relay"
    SINK = "sink"


class Model(StrEnum):
    SECRET_CHANNEL = "secret-channel"
    SHARED_SECRET = "shared-secret"


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> Self:
        """Read `host:port` or `[IPv6]:port`. The host comes back in its one canonical spelling."""
        match = re.fullmatch(r"(?:\[([^\]]*)\]|([^:\[\]]*))(?::\s*([0-9]{1,9}))?", text.strip())
        if match is None:
            raise ConfigError(
                f"{quoted(text)} is not an address; write host:port, as in relay.lan:7000, "
                "192.0.2.1:7000 or [2001:db8::1]:7000"
            )
        ipv6, host, digits = match.groups()
        host = _ipv6_host(ipv6.strip()) if ipv6 is not None else _plain_host(host.strip())
        port = int(digits) if digits else default_port
        if port is None:
            raise ConfigError(f"{quoted(text)} has no port; add one, as in {cls(host, 7000)}")
        if port > 65535:
            raise ConfigError(f"the port of {quoted(text)} is above 65535")
        return cls(host, port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _ipv6_host(text: str) -> str:
    if re.fullmatch(r"[0-9A-Fa-f:.]+(%[A-Za-z0-9_.-]+)?", text):
        try:
            return str(ipaddress.IPv6Address(text))
        except ValueError:
            pass
    raise ConfigError(f"{quoted(text)} is not an IPv6 address; only those go in brackets")


def _plain_host(text: str) -> str:
    try:
        # Resolvers read 010.0.0.1 as octal and 10.1 as 10.0.0.1, which nobody means.
        if re.fullmatch(r"[0-9.]+", text):
            return str(ipaddress.IPv4Address(text))
        host = text.lower() if text.isascii() else text.encode("idna").decode()
        if _HOST_NAME.fullmatch(host):
            return host
    except ValueError:
        pass
    raise ConfigError(f"{quoted(text)} is neither a host name nor an IPv4 address")


@dataclass(frozen=True)
class Node:
    name: str
    role: Role
    address: Address | None  # in version 2, a node without one dials out
    side: Address | None = None
    public_key: bytes = b""  # in version 2


@dataclass(frozen=True)
class Link:
    sender: str
    receiver: str
    rate: int | None = None  # bit/s, counting whole Ethernet frames


@dataclass(frozen=True)
class Network:
    model: Model
    mtu: int
    generation_size: int
    nodes: Mapping[str, Node]
    links: tuple[Link, ...]
    version: int = 1  # of the file and of the wire

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    @cached_property
    def source(self) -> str:
        """The first, if there are several."""
        return self.sources[0]

    @cached_property
    def sources(self) -> tuple[str, ...]:
        return self._named(Role.SOURCE)

    @cached_property
    def relays(self) -> tuple[str, ...]:
        return self._named(Role.RELAY)

    @cached_property
    def sinks(self) -> tuple[str, ...]:
        return self._named(Role.SINK)

    @cached_property
    def row_bytes(self) -> int:
        """The length of a coded row: `generation_size` coefficients, then the payload."""
        free = self.mtu - _IPV6_AND_UDP_BYTES - HEADERS[self.version].size
        return free // _ROW_ALIGNMENT_BYTES * _ROW_ALIGNMENT_BYTES

    @cached_property
    def datagram_bytes(self) -> int:
        """The length of the longest datagram."""
        return HEADERS[self.version].size + self.row_bytes

    @cached_property
    def fingerprint(self) -> bytes:
        """Eight bytes over all that the hosts must agree on. Addresses may differ between them."""
        roles = sorted((node.name, node.role) for node in self.nodes.values())
        links = sorted((link.sender, link.receiver, link.rate or 0) for link in self.links)
        facts: list[object] = [self.model, self.mtu, self.generation_size, roles, links]
        if self.version > 1:
            facts.append([self.nodes[name].public_key.hex() for name, _ in roles])
        return hashlib.sha256(json.dumps(facts, separators=(",", ":")).encode()).digest()[:8]

    def upstreams(self, name: str) -> tuple[str, ...]:
        return self._upstreams[name]

    def downstreams(self, name: str) -> tuple[str, ...]:
        return self._downstreams[name]

    def neighbours(self, name: str) -> tuple[str, ...]:
        return *self._upstreams[name], *self._downstreams[name]

    def side_peers(self, name: str) -> tuple[str, ...]:
        """The nodes with which this one has a side channel."""
        return self.far_ends(name) if self.model is Model.SECRET_CHANNEL else ()

    def far_ends(self, name: str) -> tuple[str, ...]:
        """The sinks below a source, or the sources above a sink."""
        role = self.nodes[name].role
        if role is Role.SOURCE:
            return tuple(sorted(self.below(name).intersection(self.sinks)))
        above = self.above(name) if role is Role.SINK else set()
        return tuple(sorted(above.intersection(self.sources)))

    def rate(self, sender: str, receiver: str) -> int | None:
        return self._rates[sender, receiver]

    def on_one_host(self, one: str, other: str) -> bool:
        """Whether the addresses show that no network lies between these two nodes."""
        hosts = [address.host for name in (one, other) if (address := self.nodes[name].address)]
        return hosts[:1] == hosts[1:] or all(_LOOPBACK.fullmatch(host) for host in hosts)

    def above(self, name: str) -> set[str]:
        """The node and every node with a path to it."""
        return reach(name, self._upstreams)

    def below(self, name: str) -> set[str]:
        """The node and every node that it has a path to."""
        return reach(name, self._downstreams)

    def node(self, name: str, role: Role) -> Node:
        """The node that a user named for this role."""
        node = self.nodes.get(name)
        if node is not None and node.role is role:
            return node
        names = self._named(role)
        choices = f"{role}s in the file: {listed(names) or 'none'}"
        if node is not None:
            raise ConfigError(f"{name} is a {node.role}, not a {role} ({choices})")
        raise ConfigError(f"no node is named {quoted(name)} ({choices}){suggestion(name, names)}")

    def with_addresses(
        self,
        addresses: Mapping[str, Address | None],
        sides: Mapping[str, Address | None] | None = None,
    ) -> Self:
        """The same network, with the named nodes and side sockets moved."""
        nodes = dict(self.nodes)
        for name, address in addresses.items():
            nodes[name] = replace(nodes[name], address=address)
        for name, side in (sides or {}).items():
            nodes[name] = replace(nodes[name], side=side)
        return replace(self, nodes=nodes)

    def with_public_keys(self, keys: Mapping[str, bytes]) -> Self:
        """The same network in version 2, with a key for each node."""
        nodes = {name: replace(node, public_key=keys[name]) for name, node in self.nodes.items()}
        return replace(self, nodes=nodes, version=2)

    def _named(self, role: Role) -> tuple[str, ...]:
        return tuple(sorted(name for name, node in self.nodes.items() if node.role is role))

    @cached_property
    def _rates(self) -> dict[tuple[str, str], int | None]:
        return {(link.sender, link.receiver): link.rate for link in self.links}

    @cached_property
    def _upstreams(self) -> dict[str, tuple[str, ...]]:
        return _grouped(self.nodes, ((link.receiver, link.sender) for link in self.links))

    @cached_property
    def _downstreams(self) -> dict[str, tuple[str, ...]]:
        return _grouped(self.nodes, self._rates)


def _grouped(names: Iterable[str], pairs: Iterable[tuple[str, str]]) -> dict[str, tuple[str, ...]]:
    groups: dict[str, tuple[str, ...]] = dict.fromkeys(names, ())
    for name, neighbour in sorted(pairs):
        groups[name] += (neighbour,)
    return groups


def reach(start: str, neighbours: Mapping[str, Iterable[str]]) -> set[str]:
    seen, pending = {start}, [start]
    while pending:
        fresh = set(neighbours[pending.pop()]) - seen
        seen |= fresh
        pending += fresh
    return seen
