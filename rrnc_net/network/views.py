"""The flows that a network can carry, and the part of it that each one sees.

A flow is one origin sending under its own plans. Each source has one for its transfers, and two for
a tunnel with each sink below it. A flow's view is a network with one source, so nothing that plans
or steers needs to know of the others.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from rrnc_net.network.model import Link, Model, Network, Role

_FLOWS_PER_SOURCE = 512  # its transfers, then there and back for each of 255 sinks
_REVERSED = {Role.SOURCE: Role.SINK, Role.RELAY: Role.RELAY, Role.SINK: Role.SOURCE}


class View(NamedTuple):
    flow: int  # the number in a packet's header
    network: Network
    rivals: int  # the flows like it that the whole network may have, itself included

    @property
    def is_tunnel(self) -> bool:
        return bool(self.flow % _FLOWS_PER_SOURCE)


def transfer_flow(network: Network, source: str) -> int:
    return network.sources.index(source) * _FLOWS_PER_SOURCE


def tunnel_flows(network: Network, source: str, sink: str) -> tuple[int, int]:
    """From the source to the sink, and back."""
    there = transfer_flow(network, source) + 1 + 2 * network.sinks.index(sink)
    return there, there + 1


def transfer_flows_at(network: Network, name: str) -> list[int]:
    above = network.above(name)
    return [transfer_flow(network, source) for source in network.sources if source in above]


def tunnel_flows_at(network: Network, name: str) -> set[int]:
    if network.version == 1:
        return set()
    sources, sinks = (
        network.above(name) & {*network.sources},
        network.below(name) & {*network.sinks},
    )
    return {
        flow for one in sources for other in sinks for flow in tunnel_flows(network, one, other)
    }


def seen_from(network: Network, source: str) -> Network:
    """What this source's transfers cross."""
    return network if len(network.sources) == 1 else _part(network, network.below(source))


@lru_cache(maxsize=32)  # simulated nodes share them
def view_of(network: Network, flow: int) -> View:
    index, place = divmod(flow, _FLOWS_PER_SOURCE)
    source = network.sources[index]
    if not place:
        return View(flow, seen_from(network, source), len(network.sources))
    index, back = divmod(place - 1, 2)
    part = _part(network, network.below(source) & network.above(network.sinks[index]))
    # A side channel would be one more path that can fail, or delay a hash.
    part = replace(part, model=Model.SHARED_SECRET)
    return View(flow, _reversed(part) if back else part, len(network.sources) * len(network.sinks))


def _part(network: Network, names: Collection[str]) -> Network:
    return replace(
        network,
        nodes={name: node for name, node in network.nodes.items() if name in names},
        links=tuple(one for one in network.links if one.sender in names and one.receiver in names),
    )


def _reversed(network: Network) -> Network:
    return replace(
        network,
        nodes={name: replace(one, role=_REVERSED[one.role]) for name, one in network.nodes.items()},
        links=tuple(Link(one.receiver, one.sender, one.rate) for one in network.links),
    )
