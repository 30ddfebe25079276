"""A network of configs/ as namespaces: one for each node, and a shaped veth for each link."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from benchmarks.harness.processes import ROOT, Workspace
from benchmarks.harness.rig import Rig
from rrnc_net.network.file import load_network
from rrnc_net.network.model import Address, Model, Network
from tests.support.netns import Hosts

MBIT = 1e6

_PORT, _SIDE_PORT = 7000, 7001

Wire = tuple[str, str, float | None, float, float]  # its ends, rate, loss and one-way delay


@dataclass(frozen=True)
class Run:
    model: Model
    seconds: float
    verbose: bool = False
    version: int = 1

    @property
    def timeout(self) -> float:
        return 3 * self.seconds + 30


@dataclass(frozen=True)
class Layout:
    config: str
    rate: float | None = None  # of each link for which the file declares none
    declared_rate: int | None = None  # of each link, in place of the file's
    loss: float = 0.0  # on each link, each way
    round_trip: float = 0.0  # of a chain from end to end, and of its side channel
    routed: bool = False  # each link's queue is in a router, and not in its sender

    def network(self, model: Model) -> Network:
        network = load_network(ROOT / "configs" / f"{self.config}.toml")
        links = (replace(link, rate=self.declared_rate or link.rate) for link in network.links)
        network = replace(network, links=tuple(links))
        if model is Model.SECRET_CHANNEL:
            return network
        nodes = {name: replace(node, side=None) for name, node in network.nodes.items()}
        return replace(network, model=model, nodes=nodes)


@contextmanager
def wired(layout: Layout, network: Network) -> Iterator[tuple[Workspace, Hosts]]:
    """The hosts and their links. A side channel is a link of its own, without loss or limit."""
    hop_delay = layout.round_trip / 2 / len(network.links)
    wires = [
        (link.sender, link.receiver, link.rate or layout.rate, layout.loss, hop_delay)
        for link in network.links
    ]
    sides = [name for name, node in network.nodes.items() if node.side]
    wires += [(network.source, sink, None, 0.0, layout.round_trip / 2) for sink in sides]
    with joined(network, wires, layout.routed) as wiring:
        yield wiring


@contextmanager
def joined(
    network: Network, wires: Sequence[Wire], routed: bool = False
) -> Iterator[tuple[Workspace, Hosts]]:
    """A wire with a delay passes through a router of its own; with `routed`, each one does."""
    routers = {(a, b): f"{a}-{b}" for a, b, *_, delay in wires if routed or delay}
    with Hosts([*network.nodes, *routers.values()]) as hosts, Workspace() as space:
        for a, b, rate, loss, delay in wires:
            router = routers.get((a, b))
            hosts.link(router or a, b, rate=rate, loss=loss)
            if router:
                hosts.link(a, router)
                hosts.route(a, router, b)
                if delay:
                    _delay(space, hosts, router, (a, b), delay)
        yield space, hosts


@contextmanager
def testbed(layout: Layout, run: Run) -> Iterator[tuple[Rig, Hosts]]:
    network = layout.network(run.model)
    with wired(layout, network) as (space, hosts):
        network = on_hosts(network, hosts)
        yield Rig(space, network, hosts=hosts, verbose=run.verbose, version=run.version), hosts


def on_hosts(network: Network, hosts: Hosts) -> Network:
    sides = [name for name, node in network.nodes.items() if node.side]
    return network.with_addresses(
        {name: Address(hosts.address(name), _PORT) for name in network.nodes},
        {name: Address(hosts.address(name), _SIDE_PORT) for name in sides},
    )


def _delay(
    space: Workspace, hosts: Hosts, router: str, ends: tuple[str, str], seconds: float
) -> None:
    """Send all that the router forwards through a delay line."""
    command = [sys.executable, "-m", "benchmarks.network.delay_line", "delay", seconds]
    line = space.start(router, [*hosts.prefix(router), *command])
    line.wait_until(line.output)
    for device in "all", "delay":
        hosts.sysctl(router, f"net.ipv4.conf.{device}.rp_filter", 0)
    hosts.ip(
        router,
        "link set delay txqueuelen 10000 up",
        "route add default dev delay table 100",
        *(f"rule add iif {hosts.device(end)} table 100" for end in ends),
    )
