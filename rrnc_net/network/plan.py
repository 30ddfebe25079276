"""A plan: which part of each stage each link carries. Quotas, admission and fan-out follow it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from rrnc_net.network.flows import capacities, flow_to
from rrnc_net.network.model import Network
from rrnc_net.network.solvers import Edge, max_flow_value


@dataclass(frozen=True, eq=False)
class Plan:
    source: str
    upstreams: Mapping[str, tuple[str, ...]]  # of each node, sorted
    downstreams: Mapping[str, tuple[str, ...]]
    flows: tuple[Mapping[Edge, int], ...]  # for each sink, the quota slots on each link
    rates: tuple[int, ...] | None  # of each flow, in bit/s, if every link declares its own

    @staticmethod
    @lru_cache(maxsize=8)
    def of(network: Network) -> "Plan":
        """The one plan of a network file."""
        declared = all(link.rate for link in network.links)
        rates = (
            max_flow_value(capacities(network), network.source, sink) for sink in network.sinks
        )
        return Plan(
            network.source,
            {name: network.upstreams(name) for name in network.nodes},
            {name: network.downstreams(name) for name in network.nodes},
            tuple(flow_to(network, sink) for sink in network.sinks),
            tuple(rates) if declared else None,
        )
