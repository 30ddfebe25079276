"""The interface between the driver and a node's sockets."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from rrnc_net.daemon.clock import Clock
from rrnc_net.daemon.udp.drops import OnDrop
from rrnc_net.network.model import Network
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import Machine

# Is told how many bytes a neighbour's receive queue holds.
Build = Callable[[int], tuple[Links, Machine]]


class Hooks(NamedTuple):
    """What the driver lends. Both `deliver`s call a function with the time and its arguments."""

    clock: Clock
    deliver: Callable[..., None]
    deliver_side: Callable[..., None]  # which need not be acted on before the next interval
    on_drop: OnDrop
    on_interval: Callable[[], None]


class Transport(Protocol):
    @property
    def polling(self) -> bool:
        """Whether `on_interval` will be called soon."""

    async def open(self, build: Build) -> None: ...

    def poll(self) -> tuple[list[Event], float]:
        """Poll the machine, and send what it has. Returns its events and its deadline."""

    def lost_addresses(self) -> list[str]:
        """This node's addresses that its host no longer has, where that cuts it off."""

    def close(self) -> None:
        """Also after `open` has failed."""


def fastest_link(network: Network, name: str) -> float | None:
    """In bytes a second, if all of the node's links declare a rate."""
    rates = [link.rate for link in network.links if name in (link.sender, link.receiver)]
    return max(filter(None, rates)) / 8 if all(rates) else None
