"""What the source and the sink share: a control channel over the node's links."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping

from rrnc_net.protocol.crypto.keys import End
from rrnc_net.protocol.crypto.sealing import Envelope, parse_envelope
from rrnc_net.protocol.endpoint.channel import Channel
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.link.flow import FlowLinks
from rrnc_net.protocol.machine import NEVER, Batches, Output
from rrnc_net.protocol.steering import messages
from rrnc_net.protocol.steering.agent import Agent
from rrnc_net.protocol.wire import Kind, Packets, PeerError


class Endpoint(ABC):
    def __init__(self, links: FlowLinks, keys: Mapping[str, bytes], end: End) -> None:
        self.links, self.stats, self._network = links, links.stats, links.network
        self.flows = (links,)
        links.on_packets, links.on_side = self.handle_packets, self.handle_side
        self.agent = Agent(links) if links.identity else None
        self._channel = Channel(links, keys, end, self.agent)
        if self.agent:
            self.agent.on_envelope = self._handle_flooded
        self._events: list[Event] = []

    @property
    def _narrowed_at(self) -> float:
        """Finding a bad link counts as progress, or many liars could outlast any timeout."""
        return self.agent.narrowed_at if self.agent else -NEVER

    def handle_packets(self, now: float, neighbour: str, packets: Packets) -> None:
        if packets.group.kind == Kind.LONG:
            self._handle_long(now, neighbour, packets)
            return
        for sealed in self._channel.receive_short(now, neighbour, packets):
            try:
                self._handle_envelope(now, parse_envelope(sealed), None)
            except PeerError as error:
                self.stats.links[neighbour].drops[error.args[0]] += 1

    def handle_side(self, now: float, data: bytes, origin: Hashable) -> None:
        self._handle_envelope(now, parse_envelope(data), origin)

    def advance(self, now: float, output: Output) -> float:
        deadline = self._advance(now, output.batches)
        if self.agent:
            deadline = min(deadline, self.agent.poll(now))
        output.events.extend(self._events)
        self._events.clear()
        return min(deadline, self._channel.poll(now, output.side))

    def _handle_flooded(self, now: float, origin: str, flooded: messages.Envelope) -> None:
        if self._channel.receive_flooded(origin, flooded):
            self._handle_envelope(now, parse_envelope(flooded.sealed), None)

    def _handle_long(self, now: float, neighbour: str, packets: Packets) -> None:
        raise PeerError("wrong-direction")

    @abstractmethod
    def _handle_envelope(self, now: float, envelope: Envelope, origin: Hashable) -> None: ...

    @abstractmethod
    def _advance(self, now: float, batches: Batches) -> float:
        """Run the timers, and do what is due. Returns the next deadline."""
