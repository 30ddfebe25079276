"""A plan as one node sees it: its neighbours, their quotas and their rates."""

from functools import cached_property, lru_cache
from itertools import product
from math import inf

from rrnc_net import limits
from rrnc_net.network.plan import Plan
from rrnc_net.network.quotas import Quotas
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.wire import Group, Kind


class NodePlan:
    def __init__(self, plan: Plan, name: str) -> None:
        self._plan, self._name = plan, name
        self.number, self.trial, self.flows = plan.number, plan.trial, plan.flows
        self.jumbo = plan.jumbo
        self.quotas = Quotas.of(plan)
        self.upstreams, self.downstreams = plan.upstreams[name], plan.downstreams[name]
        self._quotas_of = lru_cache(limits.CACHED_QUOTAS)(self._find_quotas)

    def previous_hops(self, kind: int) -> tuple[str, ...]:
        return self.downstreams if kind == Kind.SHORT_UP else self.upstreams

    def next_hops(self, kind: int) -> tuple[str, ...]:
        return self.upstreams if kind == Kind.SHORT_UP else self.downstreams

    def edge(self, neighbour: str) -> Edge:
        return (neighbour, self._name) if neighbour in self.upstreams else (self._name, neighbour)

    def weight(self, neighbour: str) -> float:
        """The link's part of each stage; never zero, so that its packets have a turn in a queue."""
        edge = self.edge(neighbour)
        return max(1, *(flow.get(edge, 0) for flow in self._plan.flows)) / limits.QUOTA_SLOTS

    def in_use(self, neighbours: tuple[str, ...]) -> tuple[str, ...]:
        """Those of them that a steered plan gives a part. The file's plan may need any."""
        flows = self._plan.flows
        used = tuple(name for name in neighbours if any(self.edge(name) in flow for flow in flows))
        return used if self.number and used else neighbours

    @cached_property
    def pushes_back(self) -> bool:
        """Whether the node may block its upstreams when it falls behind, or has to trim.

        Blocking wastes nothing, but fills a queue at each hop before it slows the source. Where
        paths part above the node, those queues would delay one of them by seconds.
        """
        upstreams, downstreams = self._plan.upstreams, self._plan.downstreams
        node = self._name
        while len(above := upstreams[node]) == 1 and len(downstreams[above[0]]) == 1:
            node = above[0]
        return not upstreams[node] or self.upstreams == (self._plan.source,)

    def only_ways(self) -> dict[int, tuple[str, ...]]:
        """For each sink whose whole flow passes this node, the downstreams that carry it on."""
        ways = {}
        for route, flow in enumerate(self._plan.flows):
            slots = {
                name: flow[edge] for name in self.downstreams if (edge := self.edge(name)) in flow
            }
            if sum(slots.values()) == limits.QUOTA_SLOTS:
                ways[route] = tuple(slots)
        return ways

    def bytes_per_second(self, route: int) -> float:
        """How fast the plan takes a stage to this sink; infinite if rates are undeclared."""
        rates = self._plan.rates
        return rates[route] / 8 if rates else inf

    @cached_property
    def passing_rates(self) -> dict[tuple[str, str], float]:
        """The most bytes a second that the plan takes from an upstream to a downstream.

        It leaves out an upstream that has no rivals: the source, or one with the whole flow.
        """
        pairs = product(self.upstreams, self.downstreams)
        return {pair: rate for pair in pairs if (rate := self._passing_rate(*pair))}

    def _passing_rate(self, upstream: str, downstream: str) -> float | None:
        if not self._plan.rates or upstream == self._plan.source:
            return None
        share, sinks = self.quotas.share, range(len(self._plan.flows))
        if all(share(*self.edge(upstream), sink) == 1 for sink in sinks):
            return None
        parts = [1 / limits.QUOTA_SLOTS]
        for sink in None, *sinks:
            if mine := share(*self.edge(upstream), sink):
                incoming = sum(share(*self.edge(name), sink) for name in self.upstreams)
                parts.append(share(*self.edge(downstream), sink) * mine / incoming)
        return max(parts) * max(self._plan.rates) / 8

    def quotas_of(self, group: Group, neighbours: tuple[str, ...]) -> dict[str, int]:
        """The group's quota on the link with each of these neighbours, where it is not zero.

        The result is shared, and must not be changed.
        """
        return self._quotas_of(neighbours, group.sink, group.size, group.phase)

    def all_quotas(self, group: Group) -> dict[Edge, int]:
        """The group's quota on every link of the network, where it is not zero."""
        edges = dict.fromkeys(edge for flow in self._plan.flows for edge in flow)
        quotas = {e: self.quotas.quota(*e, group.sink, group.size, group.phase) for e in edges}
        return {edge: packets for edge, packets in quotas.items() if packets}

    def _find_quotas(
        self, neighbours: tuple[str, ...], sink: int | None, size: int, phase: int
    ) -> dict[str, int]:
        return {
            neighbour: packets
            for neighbour in neighbours
            if (packets := self.quotas.quota(*self.edge(neighbour), sink, size, phase))
        }
