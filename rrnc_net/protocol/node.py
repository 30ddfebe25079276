"""A node: it owns the links, and runs the source, relay or sink that uses them."""

from collections.abc import Hashable
from typing import Protocol

from rrnc_net.field import Matrix
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import Batches, Output
from rrnc_net.protocol.wire import Packets, PeerError


class LinkUser(Protocol):
    """Both handlers raise PeerError for what they drop."""

    def handle_packets(self, now: float, neighbour: str, packets: Packets) -> None: ...

    def handle_side(self, now: float, data: bytes, origin: Hashable) -> None: ...

    def advance(self, now: float, batches: Batches) -> Output:
        """Run the timers, and queue on the links what is due."""


class NodeMachine:
    def __init__(self, links: Links, user: LinkUser) -> None:
        self.links, self.stats, self.user = links, links.stats, user

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None:
        self.links.receive(now, neighbour, batch, self.user.handle_packets)

    def handle_side(self, now: float, data: bytes, origin: Hashable) -> None:
        try:
            self.user.handle_side(now, data, origin)
            self.stats.side_bytes += len(data)
        except PeerError as error:
            self.stats.drops[error.args[0]] += 1

    def poll(self, now: float) -> Output:
        batches, side, events, deadline = self.user.advance(now, [])
        self.links.transmit(now, batches)
        return Output(batches, side, events, min(deadline, self.links.report(now, batches)))
