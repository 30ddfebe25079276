"""What a network can carry to a sink, and what is left when relays turn bad.

Rates are in bit/s, or in links if the network declares no rate. Daemons never import this module.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Literal

import networkx as nx
from networkx.algorithms.flow import edmonds_karp

from rrnc_net.limits import ERROR_RANK_GENERATIONS, QUOTA_SLOTS
from rrnc_net.network.flows import capacities
from rrnc_net.network.model import Network
from rrnc_net.network.plan import Plan
from rrnc_net.network.quotas import Quotas
from rrnc_net.network.solvers import Edge, max_flow_value

_ORIGIN = ""  # no node has this name
_ROUNDING = 0.005  # whole slots cost up to about this part of the min cut

Shortfall = Literal["quotas", "error-rank"]


@dataclass(frozen=True)
class Outlook:
    """One sink's rate while a set of relays sends all the junk that the quotas admit."""

    bad: tuple[str, ...]
    bound: int  # M - z: the max flow that avoids the bad relays
    rate: float  # what the fixed quotas and the sink's decoder leave of it
    junk: float  # the errors' part of the rank that reaches the sink
    shortfall: Shortfall | None  # why the rate is below the bound


class SinkCuts:
    def __init__(self, network: Network, sink: str) -> None:
        self.sink = sink
        self._network = network
        self._useful = network.above(sink)
        rates = {
            edge: rate for edge, rate in capacities(network).items() if edge[1] in self._useful
        }
        self._graph: nx.DiGraph[str] = nx.DiGraph()
        self._graph.add_edges_from((*edge, {"capacity": rate}) for edge, rate in rates.items())
        value, (near, far) = nx.minimum_cut(self._graph, network.source, sink)
        self.min_cut = int(value)
        self.cut_links = sorted(edge for edge in rates if edge[0] in near and edge[1] in far)
        _, flow = nx.maximum_flow(self._graph, network.source, sink, flow_func=edmonds_karp)
        self._carriers = {name for name, sent in flow.items() if any(sent.values())}
        quotas, index = Quotas.of(Plan.of(network)), network.sinks.index(sink)
        self.slots = {edge: quotas.quota(*edge, index, QUOTA_SLOTS, 0) for edge in rates}
        # What each link admits while the source sends at the min cut; times QUOTA_SLOTS, so whole.
        self._admitted = {
            edge: min(rate * QUOTA_SLOTS, self.slots[edge] * self.min_cut)
            for edge, rate in rates.items()
        }

    @property
    def relays(self) -> list[str]:
        """The relays on a path to this sink."""
        return [name for name in self._network.relays if name in self._useful]

    def outlook(self, bad: Set[str] = frozenset()) -> Outlook:
        errors = self._flow(self._admitted, bad)
        rank = self._flow(self._admitted, {self._network.source, *bad})
        distilled = rank - errors
        too_dirty = errors > ERROR_RANK_GENERATIONS * distilled > 0
        rate = self._clean_flow(bad) if too_dirty else distilled
        bound = self._bound(bad)
        shortfall: Shortfall | None = None
        if rate < bound - _ROUNDING * self.min_cut or rate == 0 < bound:
            shortfall = "error-rank" if rate < distilled else "quotas"
        return Outlook(tuple(sorted(bad)), bound, rate, errors / rank, shortfall)

    def _bound(self, bad: Set[str]) -> int:
        if self._carriers.isdisjoint(bad):
            return self.min_cut  # spares a large network most of its flow computations
        honest = self._graph.copy()
        honest.remove_nodes_from(bad)
        source = self._network.source
        return int(nx.maximum_flow_value(honest, source, self.sink, flow_func=edmonds_karp))

    def _clean_flow(self, bad: Set[str]) -> float:
        """What reaches the sink without ever being mixed with junk, and so needs no correcting."""
        dirty = {name for relay in bad for name in self._network.below(relay)}
        clean = {edge: rate for edge, rate in self._admitted.items() if edge[0] not in dirty}
        return self._flow(clean, {self._network.source})

    def _flow(self, admitted: Mapping[Edge, int], senders: Set[str]) -> float:
        feeds = {(_ORIGIN, name): self.min_cut * QUOTA_SLOTS for name in senders}
        return max_flow_value({**admitted, **feeds}, _ORIGIN, self.sink) / QUOTA_SLOTS
