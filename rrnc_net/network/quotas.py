"""How many packets of a stage each link may carry.

The flow to each sink is laid out as a cycle of slots, each of them one whole path. A stage of
`size` packets at `phase` takes the slots from `phase` up to `phase + size`, and a link's quota is
the number of those that cross it. So quotas are conserved at each node in whole packets.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from graphlib import TopologicalSorter
from itertools import accumulate, cycle, pairwise
from math import gcd

from rrnc_net.limits import QUOTA_SLOTS, SHORT_STAGE_PACKETS
from rrnc_net.network.plan import Plan
from rrnc_net.network.solvers import Edge


class Quotas:
    """In every method, `sink` is an index into `plan.flows`, or None for all of them."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # These fill on demand: a daemon asks only about its own links.
        self._layouts: dict[int, dict[Edge, list[int]]] = {}
        self._prefix_sums: dict[tuple[str, str, int | None], list[list[int]]] = {}
        self._covers: dict[int | None, int] = {}

    @staticmethod
    @lru_cache(maxsize=16)
    def of(plan: Plan) -> "Quotas":
        return Quotas(plan)

    def quota(self, sender: str, receiver: str, sink: int | None, size: int, phase: int) -> int:
        """The link's packets in one stage; for all sinks, the largest of their quotas."""
        key = (sender, receiver, sink)
        tables = self._prefix_sums.get(key)
        if tables is None:
            tables = [_prefix_sums(slots) for slots in self._slots((sender, receiver), sink)]
            self._prefix_sums[key] = tables
        start = phase % QUOTA_SLOTS
        laps, end = divmod(start + size, QUOTA_SLOTS)
        largest = 0
        for before in tables:
            packets = laps * before[-1] + before[end] - before[start]
            if packets > largest:
                largest = packets
        return largest

    def share(self, sender: str, receiver: str, sink: int | None) -> float:
        """The link's part of a long stage, from 0 to 1."""
        return max(map(len, self._slots((sender, receiver), sink)), default=0) / QUOTA_SLOTS

    def cover(self, sink: int | None) -> int:
        """The smallest stage that uses every link of the flow at every phase, up to a cap."""
        if sink not in self._covers:
            edges = {edge for layout in self._chosen(sink) for edge in layout}
            widest = max((_widest_gap(self._slots(edge, sink)) for edge in edges), default=1)
            self._covers[sink] = min(widest, SHORT_STAGE_PACKETS)
        return self._covers[sink]

    def _chosen(self, sink: int | None) -> list[dict[Edge, list[int]]]:
        routes = range(len(self._plan.flows)) if sink is None else [sink]
        for route in routes:
            if route not in self._layouts:
                self._layouts[route] = _lay_out(self._plan, self._plan.flows[route])
        return [self._layouts[route] for route in routes]

    def _slots(self, edge: Edge, sink: int | None) -> set[tuple[int, ...]]:
        """The link's slots in each chosen flow; flows that agree on them count once."""
        return {tuple(layout[edge]) for layout in self._chosen(sink) if edge in layout}


def _lay_out(plan: Plan, flow: Mapping[Edge, int]) -> dict[Edge, list[int]]:
    """Each link's slots. From the source down, each node deals out those that reach it."""
    reaching: dict[str, list[int]] = defaultdict(list)
    reaching[plan.source] += range(QUOTA_SLOTS)
    layout: dict[Edge, list[int]] = {edge: [] for edge in flow}
    for node in TopologicalSorter(plan.upstreams).static_order():
        edges = [(node, name) for name in plan.downstreams[node] if (node, name) in flow]
        if not edges:
            continue
        # Nodes that feed the same receivers start at different ones, or they would move as a herd.
        turn = -plan.upstreams[edges[0][1]].index(node) % len(edges)
        edges = edges[turn:] + edges[:turn]
        hands = [layout[edges[index]] for index in _round_robin([flow[edge] for edge in edges])]
        for slot, hand in zip(sorted(reaching[node]), cycle(hands)):
            hand.append(slot)
        for edge in edges:
            reaching[edge[1]] += layout[edge]
    return {edge: slots for edge, slots in layout.items() if slots}


def _round_robin(weights: Sequence[int]) -> list[int]:
    """One period of turns, each for the index furthest behind its share (in a tie, the first)."""
    total = sum(weights)
    credits = [0] * len(weights)
    turns = []
    for _ in range(total // gcd(*weights)):
        credits = [credit + weight for credit, weight in zip(credits, weights, strict=True)]
        turns.append(credits.index(max(credits)))
        credits[turns[-1]] -= total
    return turns


def _prefix_sums(slots: Iterable[int]) -> list[int]:
    marks = [0] * QUOTA_SLOTS
    for slot in slots:
        marks[slot] = 1
    return list(accumulate(marks, initial=0))


def _widest_gap(slot_lists: Iterable[Sequence[int]]) -> int:
    slots = sorted({slot for slots in slot_lists for slot in slots})
    return max(later - slot for slot, later in pairwise([*slots, slots[0] + QUOTA_SLOTS]))
