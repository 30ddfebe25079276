"""What a user asks of a tunnel: services to offer, and local ports that lead to them."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.daemon.host import chosen_sinks
from rrnc_net.errors import ConfigError
from rrnc_net.network.model import Address, Network, Role
from rrnc_net.network.wording import listed, quoted, suggestion

_LOOPBACK = "127.0.0.1"
_NAME = re.compile(rf"[A-Za-z0-9_][A-Za-z0-9_.-]{{0,{limits.SERVICE_NAME_CHARS - 1}}}")
_PROTOCOL = re.compile(r"(udp|tcp)\s*:(?://)?(.*)", re.IGNORECASE | re.DOTALL)


class Port(NamedTuple):
    address: Address
    is_udp: bool

    @classmethod
    def parse(cls, text: str) -> "Port":
        """`[udp:][HOST:]PORT`. Without a host it is on loopback."""
        match = _PROTOCOL.fullmatch(text := str(text).strip())
        rest = match[2].strip() if match else text
        if re.fullmatch(r":?[0-9]+", rest):
            rest = f"{_LOOPBACK}:{rest.lstrip(':')}"
        port = cls(Address.parse(rest), bool(match and match[1].lower() == "udp"))
        if not port.address.port:
            raise ConfigError(f"the port of {quoted(text)} is 0; choose one from 1 to 65535")
        return port

    def __str__(self) -> str:
        return f"{'udp:' * self.is_udp}{self.address}"


class Offer(NamedTuple):
    port: Port
    sources: frozenset[str]  # that may use it


class Listener(NamedTuple):
    port: Port
    sink: str
    service: str


def service_name(text: str) -> str:
    if not _NAME.fullmatch(name := str(text).strip()):
        raise ConfigError(
            f"{quoted(name)} cannot name a service; use up to {limits.SERVICE_NAME_CHARS} ASCII "
            "letters, digits, '_', and (not at the start) '-' or '.'"
        )
    return name


def allowed_sources(
    network: Network, sink: str, names: str | Iterable[str] | None
) -> frozenset[str]:
    """Those that are named, or else all that reach this sink."""
    above = network.far_ends(sink)
    if names is None:
        return frozenset(above)
    words = filter(None, map(str.strip, names.split(",") if isinstance(names, str) else names))
    chosen = frozenset(network.node(word, Role.SOURCE).name for word in words)
    if not chosen:
        raise ConfigError(f"an offer must be allowed to some source ({listed(above)})")
    for name in chosen.difference(above):
        raise ConfigError(f"no path leads from {name} to {sink}; {listed(above)} can reach it")
    return chosen


def offers_of(
    network: Network,
    sink: str,
    ports: Iterable[tuple[str, str]],
    allow: Mapping[str, str | Iterable[str]],
) -> dict[str, Offer]:
    offers: dict[str, Offer] = {}
    for text, port in ports:
        if (name := service_name(text)) in offers:
            raise ConfigError(f"the service {name} is offered twice; give each its own name")
        offers[name] = Offer(Port.parse(port), allowed_sources(network, sink, allow.get(name)))
    for name in allow.keys() - offers.keys():
        raise ConfigError(f"{quoted(name)} is allowed, but not offered{suggestion(name, offers)}")
    return offers


def listeners_of(network: Network, source: str, ports: Iterable[tuple[str, str]]) -> list[Listener]:
    listeners: dict[Port, Listener] = {}
    for text, target in ports:
        sink, slash, service = str(target).partition("/")
        if not slash:
            raise ConfigError(f"{quoted(target)} names no service; write SINK/NAME, as in bob/ssh")
        if (port := Port.parse(text)) in listeners:
            raise ConfigError(f"{port} is listened on twice; give each service its own port")
        (sink,) = chosen_sinks(network, source, [sink.strip()])
        listeners[port] = Listener(port, sink, service_name(service))
    return list(listeners.values())
