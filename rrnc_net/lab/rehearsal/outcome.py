"""What a rehearsal measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from rrnc_net.lab.rehearsal.scenario import Scenario, honest_flows
from rrnc_net.lab.simulator import Traffic
from rrnc_net.network.model import Network
from rrnc_net.network.solvers import Edge
from rrnc_net.protocol.stats import Stats


class Turn(NamedTuple):
    """The source's plan, from this time on."""

    at: float
    shares: Mapping[Edge, float]  # of a stage, for each link in use
    disputes: Mapping[Edge, str]


@dataclass(frozen=True)
class Outcome:
    """Rates are in bit/s, and cover the `steady` seconds."""

    network: Network
    scenario: Scenario
    seed: int
    steady: range  # it ends with the rehearsal
    bytes_by_second: Mapping[str, list[int]]  # verified, at each sink, from second 0 on
    carried_by_second: Mapping[Edge, list[float]]  # bytes of frames, from second 0 on
    links: Mapping[Edge, Traffic]  # in the steady seconds; (receiver, sender) is the way back
    stats: Mapping[str, Stats]  # at the end, of each node that ran
    earlier_stats: Mapping[str, Stats]  # as the steady seconds began
    failures: Mapping[str, str]  # why the source gave a sink up
    turns: Sequence[Turn] = ()  # none if the plan is fixed

    def goodput(self, sink: str | None = None) -> float:
        """That of a sink, or of the slowest."""
        if sink is None:
            return min(map(self.goodput, self.network.sinks))
        return 8 * sum(self.bytes_by_second[sink][self.steady.start :]) / len(self.steady)

    @cached_property
    def honest_flows(self) -> dict[str, int]:
        return honest_flows(self.network, self.scenario, self.steady)

    @property
    def honest_flow(self) -> int:
        return min(self.honest_flows.values())

    @property
    def share(self) -> float:
        """The slowest sink's goodput over the honest flow; 0 if there is no honest path."""
        return self.goodput() / self.honest_flow if self.honest_flow else 0.0

    def capacity(self, link: Edge) -> float:
        return 8 * self.links[link].capacity_bytes / len(self.steady)

    def carried(self, link: Edge) -> float:
        return 8 * self.links[link].carried_bytes / len(self.steady)

    def counted(self, node: str, counter: str, neighbour: str | None = None) -> int:
        """How much a counter of `Stats`, or of a neighbour's `LinkStats`, rose while steady."""
        late, early = (
            getattr(stats[node].links[neighbour] if neighbour else stats[node], counter)
            for stats in (self.stats, self.earlier_stats)
        )
        return int(late - early)
