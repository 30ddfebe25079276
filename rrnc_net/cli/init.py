"""`rrnc init`: a network file from a few host names."""

import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import chain, count
from pathlib import Path

import click

from rrnc_net.cli.key_folder import KeyFolder
from rrnc_net.cli.next_steps import next_steps
from rrnc_net.errors import ConfigError
from rrnc_net.limits import NODE_NAME_CHARS
from rrnc_net.network.checks import check_name, check_network
from rrnc_net.network.model import Address, Model, Network
from rrnc_net.network.rates import parse_rate
from rrnc_net.network.render import render_network
from rrnc_net.network.shapes import FIRST_PORT, from_links, mesh_links
from rrnc_net.network.textfiles import plain, write_new
from rrnc_net.network.wording import listed, quoted

_EXAMPLES = """\b
Examples:
  rrnc init net.toml --keys keys --source alice.lan --relay r1.lan --sink bob.lan
  rrnc init net.toml --keys keys --source alice.lan --relay r1.lan,r2.lan --relay r3.lan \\
      --sink bob.lan --rate 100mbit
  rrnc init net.toml --keys keys --source alice --relay hub=192.0.2.2:9000 \\
      --sink bob,eve --nat alice,bob,eve
"""


@dataclass(frozen=True)
class _Host:
    name: str  # empty until one is chosen
    address: Address  # with port 0 until one is chosen


@click.command("init", epilog=_EXAMPLES)
@click.argument("file", type=click.Path(path_type=Path, readable=False, allow_dash=True))
@click.option(
    "--source", metavar="HOST,...", required=True, multiple=True, help="The hosts that send."
)
@click.option(
    "--relay", metavar="HOST,...", multiple=True, help="One layer of relays. Repeat for the next."
)
@click.option(
    "--sink", metavar="HOST,...", required=True, multiple=True, help="The hosts that receive."
)
@click.option(
    "--model",
    type=click.Choice([model.value for model in Model], case_sensitive=False),
    help="Choose shared-secret if source and sinks cannot reach each other directly.  "
    "[default: secret-channel, unless the source and a sink are behind NAT]",
)
@click.option("--rate", metavar="RATE", help="The rate of every link, such as 100mbit.")
@click.option(
    "--keys",
    type=click.Path(path_type=Path, readable=False),
    metavar="DIR",
    help="Write version 2, and each node's identity to DIR/NAME.id. One that is there already is "
    "used, as is a public key in DIR/NAME.pub.  [default: version 1]",
)
@click.option(
    "--nat",
    metavar="NODE,...",
    multiple=True,
    help="The nodes that nobody can dial, as behind NAT. They get no address. Needs --keys.",
)
def command(
    file: Path,
    source: tuple[str, ...],
    relay: tuple[str, ...],
    sink: tuple[str, ...],
    model: str | None,
    rate: str | None,
    keys: Path | None,
    nat: tuple[str, ...],
) -> None:
    """Write a commented network file to FILE (-: standard output), which must not exist yet.

    A HOST is a host name or IP address; in full, [NAME=]HOST[:PORT]. Each node is linked to
    every node of the next layer. Nodes that share a host get different ports.
    """
    layers = [_hosts(text) for text in (",".join(source), *relay, ",".join(sink))]
    if len(layers[0]) > 1 and keys is None:
        raise ConfigError("in version 1 a network has one source; for several, add --keys DIR")
    link_rate = None if rate is None else parse_rate(plain(rate))
    if nat and keys is None:
        raise ConfigError("--nat needs a network file of version 2; add --keys DIR")
    layers = _named(layers)
    hidden = _behind_nat(layers, nat)
    if model is None:
        apart = all(any(host.name in hidden for host in end) for end in (layers[0], layers[-1]))
        model = Model.SHARED_SECRET if apart else Model.SECRET_CHANNEL
    network = _network(layers, Model(model), link_rate, hidden)
    folder = None if keys is None else KeyFolder(keys, network.nodes)
    if folder:
        network = network.with_public_keys(folder.public_keys)
    check_network(network)
    with folder.saved() if folder else nullcontext():
        if str(file) == "-":
            click.echo(render_network(network), nl=False)
            return
        write_new(file, render_network(network))
    click.echo("\n".join(next_steps(network, file, folder)))


def _hosts(text: str) -> list[_Host]:
    hosts = []
    for entry in filter(str.strip, plain(text).split(",")):
        name, _, host = (part.strip() for part in entry.rpartition("="))
        if name:
            check_name(name)
        is_bare_ipv6 = host.count(":") > 1 and "[" not in host and "/" not in host
        hosts.append(_Host(name, Address.parse(f"[{host}]" if is_bare_ipv6 else host, 0)))
    if not hosts:
        raise ConfigError("--source, --relay and --sink each need at least one host")
    return hosts


def _named(layers: Sequence[Sequence[_Host]]) -> list[list[_Host]]:
    """Name each node after its host or, where that does not tell it from the rest, its role."""
    given = [host.name for layer in layers for host in layer if host.name]
    for name in given:
        if given.count(name) > 1:
            raise ConfigError(f"two nodes are named {name}; rename one")
    wanted = [host.name or _label(host) for layer in layers for host in layer]
    taken = {name for name in wanted if name in given or wanted.count(name) == 1}
    named: list[list[_Host]] = [[] for _ in layers]
    for depth, layer in enumerate(layers):
        stem = "source" if depth == 0 else "sink" if depth == len(layers) - 1 else "r"
        for host in layer:
            name = host.name or _label(host)
            if not host.name and (not name or wanted.count(name) > 1):
                name = _free_name(stem, taken, numbered=stem == "r" or len(layer) > 1)
                taken.add(name)
            named[depth].append(replace(host, name=name))
    return named


def _label(host: _Host) -> str:
    """The first part of a host name; empty for an IP address."""
    if re.fullmatch(r"[0-9.]+|.*:.*", host.address.host):
        return ""
    return host.address.host.partition(".")[0][:NODE_NAME_CHARS]


def _free_name(stem: str, taken: set[str], *, numbered: bool) -> str:
    if not numbered and stem not in taken:
        return stem
    return next(f"{stem}{number}" for number in count(1) if f"{stem}{number}" not in taken)


def _behind_nat(layers: Sequence[Sequence[_Host]], arguments: Sequence[str]) -> set[str]:
    """Each is given by its name, or by its host as that was written."""
    hosts, hidden = [host for layer in layers for host in layer], set()
    for word in filter(None, map(str.strip, plain(",".join(arguments)).split(","))):
        named = {host.name for host in hosts if host.name == word}
        named = named or {host.name for host in hosts if host.address.host == word.lower()}
        if not named:
            names = [host.name for host in hosts]
            raise ConfigError(f"--nat: no node is named {quoted(word)} (nodes: {listed(names)})")
        hidden |= named
    return hidden


def _network(
    layers: Sequence[Sequence[_Host]], model: Model, rate: int | None, hidden: set[str]
) -> Network:
    names = [[host.name for host in layer] for layer in layers]
    network = from_links(mesh_links(names, rate), model=model)
    hosts = [host for layer in layers for host in layer if host.name not in hidden]
    taken = {host.address for host in hosts}
    addresses = {
        host.name: host.address if host.address.port else _free_port(host.address.host, taken)
        for host in hosts
    }
    with_side = [*network.sinks, *network.sources * bool(hidden.intersection(network.sinks))]
    sides = {
        name: _free_port(addresses[name].host, taken, addresses[name].port)
        for name in with_side
        if name in addresses and model is Model.SECRET_CHANNEL
    }
    nowhere: dict[str, Address | None] = dict.fromkeys(network.nodes)
    return network.with_addresses(nowhere | addresses, nowhere | sides)


def _free_port(host: str, taken: set[Address], first: int = FIRST_PORT) -> Address:
    aliases = {"localhost", "127.0.0.1"} if host in ("localhost", "127.0.0.1") else {host}
    used = {address.port for address in taken if address.host in aliases}
    ports = chain(range(first, 1 << 16), count(FIRST_PORT))
    address = Address(host, next(port for port in ports if port not in used))
    taken.add(address)
    return address
