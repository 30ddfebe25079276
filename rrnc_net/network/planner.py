"""Flows for a plan, from the links' measured rates. Only the source of version 2 runs this."""

from collections import defaultdict
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from math import ceil
from random import Random

from rrnc_net.limits import QUOTA_SLOTS
from rrnc_net.network.model import reach
from rrnc_net.network.solvers import Edge, cheapest_flow_in_steps

# A slot costs 1 on an empty link, and this much more on a full one. So flows take few hops, and
# leave room where they can, since rates are only estimates.
_FULL_COST = 4
_SUSPECT_COST = 20  # more than any detour
_COST_SCALE = 1000
_STEEP = _COST_SCALE << 20  # beyond a link's ceiling; more than any path costs


def balanced_flow(
    rates: Mapping[Edge, int], source: str, sink: str, max_flow: int, suspects: Collection[str]
) -> Generator[None, None, dict[Edge, int]]:
    """A max flow in slots, which avoids the suspects where it can."""
    useful = reachable(rates, source) & reachable([edge[::-1] for edge in rates], sink)
    costs = {
        edge: _cost(rate * QUOTA_SLOTS / max_flow, any(end in suspects for end in edge))
        for edge, rate in rates.items()
        if useful.issuperset(edge)
    }
    flow = yield from cheapest_flow_in_steps(costs, source, sink, QUOTA_SLOTS)
    return {edge: slots for edge, slots in flow.items() if slots}


def reachable(edges: Iterable[Edge], start: str) -> set[str]:
    onward: defaultdict[str, list[str]] = defaultdict(list)
    for sender, receiver in edges:
        onward[sender].append(receiver)
    return reach(start, onward)


def trial_flow(
    usable: Sequence[Edge], source: str, tried: Collection[Edge], random: Random
) -> dict[Edge, int]:
    """A path that ends in each tried link, over usable links where there is one.

    Paths are drawn by chance, so that no one liar can spoil all of a link's trials.
    """
    previous: dict[str, str] = {}
    for edges in [*usable, *tried], usable:
        near = reachable(edges, source)
        previous |= {b: a for a, b in random.sample(edges, len(edges)) if a in near}
    flow: dict[Edge, int] = {}
    for edge in tried:
        while edge[0] in previous or edge[0] == source:
            flow[edge] = min(flow.get(edge, 0) + QUOTA_SLOTS // len(tried), QUOTA_SLOTS)
            edge = previous.get(edge[0], ""), edge[0]
    return flow


def _cost(room: float, suspect: bool) -> Callable[[int], int]:
    ceiling, each = ceil(room), _COST_SCALE * (_SUSPECT_COST if suspect else 1)
    square = round(_COST_SCALE * _FULL_COST / 2 / max(room, 0.1))

    def cost(slots: int) -> int:
        if slots < 0:
            return -slots * _STEEP * QUOTA_SLOTS
        return slots * (each + square * slots) + max(0, slots - ceiling) * _STEEP

    return cost
