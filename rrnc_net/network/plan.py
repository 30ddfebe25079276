"""A plan: which part of each stage each link carries. Quotas, admission and fan-out follow it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
    rates: tuple[int, ...] | None  # of each flow, in bit/s, if they are known
    number: int = 0  # that a packet's header names it by; 0 is the network file's
    trial: bool = False  # its flow ends in links on probation, and carries no data
    jumbo: bool = False  # its packets may fill several datagrams

    def followed_by(
        self, number: int, flows: Sequence[Mapping[Edge, int]], trial: bool, rate: int, jumbo: bool
    ) -> "Plan":
        rates = (rate,) * len(flows) if rate else None
        return replace(
            self, flows=tuple(flows), rates=rates, number=number, trial=trial, jumbo=jumbo
        )

    @staticmethod
    @lru_cache(maxsize=32)
    def of(network: Network) -> "Plan":
        """The plan of a network file."""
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
