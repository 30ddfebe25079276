"""The options that the daemons share."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite

import click

from rrnc_net.cli import completion, logs
from rrnc_net.daemon.host import NO_IDENTITIES, HostSettings, owner_of, parse_bwlimit, tunnel_node
from rrnc_net.daemon.keyfile import load_identity
from rrnc_net.errors import ConfigError
from rrnc_net.network.file import load_network
from rrnc_net.network.model import Address, Network, Role
from rrnc_net.network.wording import listed, quoted
from rrnc_net.protocol.crypto.identity import Identity

Command = Callable[..., None]


def _address(text: str) -> Address:
    try:
        return Address.parse(text)
    except ConfigError as error:
        raise click.BadParameter(str(error)) from None


def _bind_address(text: str) -> Address:
    """Port 0 stands for the node's own."""
    if text.count(":") > 1 and "[" not in text:
        text = f"[{text}]"
    return _address(text if ":" in text.rpartition("]")[2] else f"{text}:0")


def _bwlimit(text: str) -> int:
    try:
        return parse_bwlimit(text)
    except ConfigError as error:
        raise click.BadParameter(str(error)) from None


def seconds(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = 0.0
    if not (isfinite(value) and value > 0):
        raise click.BadParameter(f"{text!r} is not a number of seconds above 0")
    return value


@dataclass(frozen=True)
class Settings:
    network: Network
    node: str
    host: HostSettings
    metrics: Address | None
    draws: bool  # whether a person is watching, and so gets a progress bar

    @classmethod
    def load(
        cls,
        role: Role | None,
        net: str,
        node: str | None,
        identity: str | None,
        bind: Address | None,
        via: tuple[str, ...],
        bwlimit: int | None,
        metrics: Address | None,
        log_format: str,
        log_level: str,
        stream: int | None = None,
    ) -> "Settings":
        """Set up the log, and read the network file. `stream` is the descriptor that `-` means.

        Without a role, the node is an end of a tunnel.
        """
        _fill_closed_descriptors(stream)
        draws = logs.configure(log_format, log_level)
        if stream is not None and os.isatty(stream):  # a bar would draw over the text
            draws = False
        network = load_network(net)
        if network.version == 1 and identity is not None and role:
            raise ConfigError(NO_IDENTITIES)
        if network.version > 1 and identity is None:
            raise ConfigError("the network file is of version 2; add --identity FILE")
        own = None if identity is None else load_identity(identity)
        name = _node_in(network, role, node, own) if role else tunnel_node(network, own, node)
        host = HostSettings(bind, own, _uplinks(via), bwlimit)
        host.check_identity(network, name)  # here, so that a mistake makes no folder
        host.uplinks(network, name)
        return cls(network, name, host, metrics, draws)


def _uplinks(arguments: tuple[str, ...]) -> dict[str, str]:
    via: dict[str, str] = {}
    for argument in arguments:
        neighbour, _, uplink = (part.strip() for part in argument.partition("="))
        if not (neighbour and uplink):
            raise ConfigError(f"--via {quoted(argument)}: write NEIGHBOUR=INTERFACE, as in r1=eth0")
        if neighbour in via:
            raise ConfigError(f"--via names {quoted(neighbour)} twice; a link has one uplink")
        via[neighbour] = uplink
    return via


def _node_in(network: Network, role: Role, node: str | None, identity: Identity | None) -> str:
    if node is None and identity:
        node = owner_of(network, identity)
        if (its_role := network.nodes[node].role) is not role:
            raise ConfigError(f"this is the identity of the {its_role} {node}, not of a {role}")
    return _only_node(network, role) if node is None else network.node(node, role).name


def _only_node(network: Network, role: Role) -> str:
    names = tuple(node.name for node in network.nodes.values() if node.role is role)
    if not names:
        raise ConfigError(f"the network file has no {role}")
    if len(names) > 1:
        raise ConfigError(f"add --node to say which {role} this is ({listed(names)})")
    return names[0]


def _fill_closed_descriptors(stream: int | None) -> None:
    """A file or socket would take a closed one's number, and libuv aborts on closing that."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        if descriptor == stream:
            raise ConfigError(f"standard {'output' if stream else 'input'} (-) is closed")
    os.close(descriptor)
    if sys.stderr is None:  # print() would take that for standard output
        sys.stderr = os.fdopen(2, "w", closefd=False)


def _combine(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


node_options = _combine(
    click.argument("net", type=click.Path(readable=False)),
    click.option(
        "--node",
        metavar="NAME",
        shell_complete=completion.nodes(),
        help="This node's name in NET, if neither its identity nor its role tells.",
    ),
    click.option(
        "--identity",
        type=click.Path(readable=False),
        metavar="FILE",
        help="This node's private identity, for a network file of version 2.",
    ),
)

transfer_options = _combine(
    click.option(
        "--timeout",
        type=seconds,
        default="30",
        show_default=True,
        metavar="SECONDS",
        help="Give a transfer up after this long without progress.",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print a summary on standard output."),
)

daemon_options = _combine(
    click.option(
        "--bind",
        type=_bind_address,
        metavar="HOST[:PORT]",
        help="Listen here and not on the node's address, as behind NAT or in a container.",
    ),
    click.option(
        "--via",
        multiple=True,
        metavar="NEIGHBOUR=INTERFACE",
        help="Tie the link with a neighbour to an interface or a local address. Repeatable.",
    ),
    click.option(
        "--bwlimit",
        type=_bwlimit,
        metavar="RATE",
        help="The most that this host sends on all its links, or a sink receives, such as 20mbit.",
    ),
    click.option(
        "--metrics",
        type=_address,
        metavar="HOST:PORT",
        help="Serve Prometheus metrics at /metrics, and /health.",
    ),
    click.option(
        "--log-format",
        type=click.Choice(["console", "json"], case_sensitive=False),
        default="console",
        show_default=True,
        help="Lines for a person, or one JSON object to a line.",
    ),
    click.option(
        "--log-level",
        type=click.Choice(list(logs.LEVELS), case_sensitive=False),
        default="info",
        show_default=True,
        help="The least that is logged.",
    ),
)
