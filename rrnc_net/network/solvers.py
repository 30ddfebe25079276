"""Two flow solvers in exact integers, so that every host finds the same answer.

Daemons run them at start-up, where importing a graph library would cost more than they do.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping
from heapq import heappop, heappush
from itertools import pairwise

Edge = tuple[str, str]


def max_flow_value(capacities: Mapping[Edge, int], source: str, sink: str) -> int:
    """Fill all the shortest paths, and again, until none is left (Dinic)."""
    residual: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for (sender, receiver), capacity in capacities.items():
        residual[sender][receiver] = capacity
    total = 0
    while sink in (previous := _previous_hops(residual, source)):
        while path := _augmenting_path(residual, previous, source, sink):
            amount = min(residual[sender][receiver] for sender, receiver in path)
            for sender, receiver in path:
                residual[sender][receiver] -= amount
                residual[receiver][sender] += amount
            total += amount
    return total


def _previous_hops(residual: Mapping[str, Mapping[str, int]], source: str) -> dict[str, list[str]]:
    """For each node within reach, its neighbours that are one hop nearer to the source."""
    previous: dict[str, list[str]] = {}
    level: dict[str, list[str]] = {source: []}
    while level:
        previous |= level
        nearer, level = level, defaultdict(list)
        for node in nearer:
            for neighbour, capacity in residual[node].items():
                if capacity and neighbour not in previous:
                    level[neighbour].append(node)
    return previous


def _augmenting_path(
    residual: Mapping[str, Mapping[str, int]],
    previous: dict[str, list[str]],
    source: str,
    sink: str,
) -> list[Edge]:
    """Walk back from the sink, and remove each full link or dead end from `previous`."""
    trail = [sink]
    while trail and trail[-1] != source:
        hops = previous[trail[-1]]
        if not hops:
            trail.pop()
        elif residual[hops[-1]][trail[-1]] and (previous[hops[-1]] or hops[-1] == source):
            trail.append(hops[-1])
        else:
            hops.pop()
    return list(pairwise(reversed(trail)))


def cheapest_flow(
    costs: Mapping[Edge, Callable[[int], int]], source: str, sink: str, amount: int
) -> dict[Edge, int]:
    """The flow of `amount` units with the least total cost, on a connected graph.

    Each cost must be convex over all the integers, and have a minimum. There are no other
    bounds: a cost rules out negative or excessive flow by being steep there.
    """
    steps = cheapest_flow_in_steps(costs, source, sink, amount)
    while True:
        try:
            next(steps)
        except StopIteration as end:
            flow: dict[Edge, int] = end.value
            return flow


def cheapest_flow_in_steps(
    costs: Mapping[Edge, Callable[[int], int]], source: str, sink: str, amount: int
) -> Generator[None, None, dict[Edge, int]]:
    """Yields after each search for a path, so that an event loop can go on meanwhile."""
    solver = _Scaling(costs, {source: amount, sink: -amount})
    for shift in reversed(range(amount.bit_length())):
        yield from solver.refine(1 << shift)
    return dict(zip(costs, solver.flows, strict=True))


class _Scaling:
    """Shortest augmenting paths in halving steps. Arc 2i adds to edge i, and arc 2i + 1 takes back.

    Between moves, no arc's price is below the rise in potential along it. That lets Dijkstra's
    search find the paths, and proves the flow optimal once the step is 1 and no excess is left.
    """

    def __init__(self, costs: Mapping[Edge, Callable[[int], int]], excess: dict[str, int]) -> None:
        self.flows = [0] * len(costs)
        self._costs = list(costs.values())
        self._ends = [ends for edge in costs for ends in (edge, edge[::-1])]
        self._arcs: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for arc, (tail, head) in enumerate(self._ends):
            self._arcs[tail].append((arc, head))
        self._excess = dict.fromkeys(self._arcs, 0) | excess
        self._potentials = dict.fromkeys(self._arcs, 0)
        self._prices = [0] * len(self._ends)
        self._step = 0
        self._top_step = 0

    def refine(self, step: int) -> Iterator[None]:
        self._step = step
        self._top_step = max(self._top_step, step)
        for edge in range(len(self.flows)):
            self._reprice(edge)
        for arc, (tail, head) in enumerate(self._ends):
            while self._prices[arc] < self._potentials[head] - self._potentials[tail]:
                self._push(arc)
        for node in self._arcs:
            while self._excess[node] >= step and min(self._excess.values()) <= -step:
                for arc in self._path_to_deficit(node):
                    self._push(arc)
                yield

    def _reprice(self, edge: int) -> None:
        cost, flow, step = self._costs[edge], self.flows[edge], self._step
        # Prices are for `_top_step` units, so that potentials carry over without division.
        scale, now = self._top_step // step, cost(flow)
        self._prices[2 * edge] = (cost(flow + step) - now) * scale
        self._prices[2 * edge + 1] = (cost(flow - step) - now) * scale

    def _push(self, arc: int) -> None:
        edge, backwards = divmod(arc, 2)
        tail, head = self._ends[arc]
        self.flows[edge] += -self._step if backwards else self._step
        self._excess[tail] -= self._step
        self._excess[head] += self._step
        self._reprice(edge)

    def _path_to_deficit(self, start: str) -> list[int]:
        prices, potentials = self._prices, self._potentials
        settled: dict[str, int] = {}
        arrived_by = {}
        heap = [(0, -1, start)]
        while True:
            distance, arc, node = heappop(heap)
            if node in settled:
                continue
            settled[node], arrived_by[node] = distance, arc
            if self._excess[node] <= -self._step:
                break
            base = distance + potentials[node]
            for arc, head in self._arcs[node]:
                if head not in settled:
                    heappush(heap, (base + prices[arc] - potentials[head], arc, head))
        for nearer, its_distance in settled.items():
            potentials[nearer] += its_distance - distance
        path = []
        while node != start:
            path.append(arrived_by[node])
            node = self._ends[path[-1]][0]
        return path
