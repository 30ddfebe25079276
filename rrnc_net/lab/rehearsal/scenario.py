"""How a network's links and relays really behave, and the most that any scheme could carry then."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from rrnc_net.attacks import Attack
from rrnc_net.lab.simulator import Conditions
from rrnc_net.network.model import Network
from rrnc_net.network.solvers import Edge, max_flow_value

DEAD = "dead"  # in place of an attack: the relay does not run


@dataclass(frozen=True)
class Scenario:
    links: Mapping[Edge, Conditions] = field(default_factory=dict)
    attacks: Mapping[str, str | Attack | type[Attack]] = field(default_factory=dict)
    side_delay: float = Conditions.delay  # seconds, one way
    others: Conditions = field(default_factory=Conditions)  # of the links that are not named

    def conditions(self, link: Edge) -> Conditions:
        return self.links.get(link, self.others)

    def within(self, part: Network) -> "Scenario":
        links = {ends: one for ends, one in self.links.items() if {*ends} <= part.nodes.keys()}
        attacks = {name: kind for name, kind in self.attacks.items() if name in part.nodes}
        return replace(self, links=links, attacks=attacks)


def undeclared(network: Network, scenario: Scenario) -> tuple[Network, Scenario]:
    """The same links at the same true rates, but with no rate in the network file."""
    links = {}
    for link in network.links:
        conditions = scenario.conditions(ends := (link.sender, link.receiver))
        links[ends] = replace(conditions, rate=conditions.rate or link.rate)
    bare = tuple(replace(link, rate=None) for link in network.links)
    return replace(network, links=bare), replace(scenario, links=links)


def honest_rates(
    network: Network, scenario: Scenario, seconds: range | None = None
) -> dict[Edge, int]:
    """The bit/s, after loss, of each link between honest nodes.

    A trace counts at its mean: over these seconds, or else over its whole length.
    """
    rates = {}
    for link in network.links:
        ends = link.sender, link.receiver
        if scenario.attacks.keys().isdisjoint(ends):
            conditions = scenario.conditions(ends)
            capacity = conditions.capacity(link.rate)
            mean = capacity.mean
            if seconds:
                carried = capacity.bytes_by(seconds.stop) - capacity.bytes_by(seconds.start)
                mean = carried / len(seconds)
            rates[ends] = round(8 * mean * (1 - conditions.loss))
    return rates


def honest_flows(
    network: Network, scenario: Scenario, seconds: range | None = None
) -> dict[str, int]:
    """The max flow to each sink over `honest_rates`. The network's honest flow is the least."""
    rates = honest_rates(network, scenario, seconds)
    return {sink: max_flow_value(rates, network.source, sink) for sink in network.sinks}
