"""How many of the quota slots each link carries on the way to one sink."""

from collections.abc import Callable

from rrnc_net.limits import QUOTA_SLOTS
from rrnc_net.network.model import Network
from rrnc_net.network.solvers import Edge, cheapest_flow, max_flow_value

_FLOOR_SLOTS = QUOTA_SLOTS // 100
_WEIGHT_SCALE = 1 << 16


def capacities(network: Network) -> dict[Edge, int]:
    """Each link's rate. An undeclared one counts as the largest declared, or all count as 1."""
    largest = max(link.rate or 1 for link in network.links)
    return {(link.sender, link.receiver): link.rate or largest for link in network.links}


def flow_to(network: Network, sink: str) -> dict[Edge, int]:
    """A max flow in slots, as even as the links allow, with a floor for links it would not use."""
    useful = network.above(sink)
    rates = {edge: rate for edge, rate in sorted(capacities(network).items()) if edge[1] in useful}
    max_flow = max_flow_value(rates, network.source, sink)
    fastest = max(rates.values())
    weights = {edge: fastest * _WEIGHT_SCALE // rate for edge, rate in rates.items()}
    steep = 4 * QUOTA_SLOTS * sum(weights.values())  # more than evenness can gain from one slot
    # Together the floors may redirect at most half of the slots.
    usual_floor = max(1, min(_FLOOR_SLOTS, QUOTA_SLOTS // (2 * len(rates))))
    costs = {}
    for index, (edge, rate) in enumerate(rates.items()):
        ceiling = -(-rate * QUOTA_SLOTS // max_flow)
        floor = 0 if _is_detour(network, edge, sink) else min(usual_floor, ceiling)
        costs[edge] = _cost(floor, ceiling, weights[edge], steep, index, len(rates))
    flow = cheapest_flow(costs, network.source, sink, QUOTA_SLOTS)
    return {edge: slots for edge, slots in flow.items() if slots}


def _is_detour(network: Network, edge: Edge, sink: str) -> bool:
    """Whether the link is there for another sink, while its sender feeds this one directly.

    No dead relay makes such a link necessary, and a floor on it would unbalance the butterfly.
    """
    sender, receiver = edge
    direct = network.downstreams(sender)
    if sink not in direct:
        return False
    return not network.below(receiver).intersection(network.sinks).issubset(direct)


def _cost(
    floor: int, ceiling: int, weight: int, steep: int, index: int, links: int
) -> Callable[[int], int]:
    """One link's cost. Each of its terms outweighs all the later ones, over all the links."""
    outweigh = 2 * links + 2

    def cost(slots: int) -> int:
        penalty = slots - ceiling if slots > ceiling else 0
        if slots < floor:
            negative, unused = max(0, -slots), max(0, min(1, floor) - slots)
            penalty = ((negative * outweigh + unused) * outweigh + floor - slots) * outweigh
        # The last term differs for each link, so exactly one flow is the cheapest.
        return ((penalty * steep + weight * slots * slots) << links) + (slots << index)

    return cost
