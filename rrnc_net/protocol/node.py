"""A node: it owns the links, and runs the sources, relays, sinks or tunnels that use them."""

from collections.abc import Hashable, Sequence
from typing import Protocol

from rrnc_net.field import Matrix
from rrnc_net.network.views import transfer_flow
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import NEVER, Batches, Output
from rrnc_net.protocol.wire import FLOW_BYTES, Packets, PeerError


class LinkUser(Protocol):
    @property
    def flows(self) -> Sequence[FlowLinks]: ...

    def advance(self, now: float, output: Output) -> float:
        """Run the timers, and queue on the links what is due. Returns the next deadline."""


class NodeMachine:
    def __init__(self, links: Links, *users: LinkUser) -> None:
        self.links, self.stats = links, links.stats
        self.users: list[LinkUser] = []
        self.flows: dict[int, FlowLinks] = {}
        for user in users:
            self.add(user)

    @property
    def user(self) -> LinkUser:
        """The first."""
        return self.users[0]

    def add(self, user: LinkUser) -> None:
        self.users.append(user)
        self.flows |= {one.flow: one for one in user.flows}

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None:
        self.links.receive(now, neighbour, batch, self._handle_packets, self._handle_message)

    def handle_side(self, now: float, data: bytes, origin: Hashable) -> None:
        """In version 2, `origin` is the sender's name."""
        network = self.links.network
        source = next((one for one in network.sources if one in (self.links.name, origin)), None)
        try:
            flow = self.flows.get(transfer_flow(network, source or network.source))
            if flow is None:
                raise PeerError("unknown-flow")
            flow.on_side(now, data, origin)
            self.stats.side_bytes += len(data)
        except PeerError as error:
            self.stats.drops[error.args[0]] += 1

    def poll(self, now: float) -> Output:
        links, output, deadline = self.links, Output([], [], [], NEVER), NEVER
        links.began_at = min(links.began_at, now)
        for user in self.users:
            deadline = min(deadline, user.advance(now, output))
        batches: Batches = []  # steering's go first, since packets may name a new plan
        deadline = min(deadline, links.carry(now, batches))
        batches += output.batches
        links.transmit(now, batches)
        deadline = min(deadline, links.report(now, batches))
        return Output(batches, output.side, output.events, deadline)

    def _open(self, number: int) -> FlowLinks | None:
        """A neighbour has named a flow that is not open."""
        return None

    def _flow(self, number: int, neighbour: str) -> FlowLinks | None:
        flow = self.flows.get(number) or self._open(number)
        return flow if flow and neighbour in flow.lanes else None

    def _handle_packets(self, now: float, neighbour: str, packets: Packets) -> None:
        group = packets.group
        are_fillers = group.version > 1 and not group.size
        if not are_fillers and (flow := self._flow(group.flow, neighbour)):
            flow.receive(now, neighbour, packets)
            return
        self.links.receivers[neighbour].accept(now, packets.sequences, group.width)
        if not are_fillers:
            raise PeerError("unknown-flow")

    def _handle_message(self, now: float, neighbour: str, message: bytes) -> None:
        flow = self._flow(int.from_bytes(message[:FLOW_BYTES]), neighbour)
        if flow is None:
            raise PeerError("unknown-flow")
        flow.has_news = True
        flow.on_message(now, neighbour, message)
