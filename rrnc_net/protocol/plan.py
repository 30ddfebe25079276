"""One node's part in a plan."""

from functools import lru_cache

from rrnc_net import limits
from rrnc_net.network.plan import Plan
from rrnc_net.network.quotas import Quotas
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.wire import Group, Kind


class NodePlan:
    def __init__(self, plan: Plan, name: str) -> None:
        self._plan, self._name = plan, name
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
        return max(self.quotas.share(*self.edge(neighbour), None), 1 / limits.QUOTA_SLOTS)

    def ways(self, neighbours: tuple[str, ...]) -> set[tuple[str, ...]]:
        """For each sink, those of the neighbours whose links carry its flow."""
        flows = self._plan.flows
        return {tuple(name for name in neighbours if self.edge(name) in flow) for flow in flows}

    def quotas_of(self, group: Group, neighbours: tuple[str, ...]) -> dict[str, int]:
        """The group's quota on the link with each of these neighbours, where it is not zero.

        The result is shared, and must not be changed.
        """
        return self._quotas_of(neighbours, group.sink, group.size, group.phase)

    def _find_quotas(
        self, neighbours: tuple[str, ...], sink: int | None, size: int, phase: int
    ) -> dict[str, int]:
        return {
            neighbour: packets
            for neighbour in neighbours
            if (packets := self.quotas.quota(*self.edge(neighbour), sink, size, phase))
        }
