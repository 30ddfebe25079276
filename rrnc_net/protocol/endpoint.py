"""What the source and the sink share: links, a channel, and one order of polling."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping

from rrnc_net.coding.mixing import Entropy
from rrnc_net.field import Matrix
from rrnc_net.network.model import Network
from rrnc_net.protocol.channel import Channel
from rrnc_net.protocol.links import Links
from rrnc_net.protocol.machine import Batches, Output
from rrnc_net.protocol.sealing import End, Envelope, parse_envelope
from rrnc_net.protocol.wire import Kind, Packets, PeerError


class Endpoint(ABC):
    def __init__(
        self,
        network: Network,
        name: str,
        keys: Mapping[str, bytes],
        end: End,
        entropy: Entropy,
        room: int,
    ) -> None:
        self.links = Links(network, name, entropy, room)
        self.stats = self.links.stats
        self._channel = Channel(self.links, keys, end, entropy)
        self._events: list[object] = []

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None:
        self.links.receive(now, neighbour, batch, self._handle_packets)

    def handle_side(self, now: float, data: bytes, origin: Hashable) -> None:
        try:
            self._handle_envelope(now, parse_envelope(data), origin)
            self.stats.side_bytes += len(data)
        except PeerError as error:
            self.stats.drops[error.args[0]] += 1

    def poll(self, now: float) -> Output:
        batches: Batches = []
        own_deadline = self._advance(now, batches)
        self.links.transmit(now, batches)
        side, channel_deadline = self._channel.poll(now)
        deadline = min(own_deadline, channel_deadline, self.links.report(now, batches))
        events, self._events = self._events, []
        return Output(batches, side, events, deadline)

    def _handle_packets(self, now: float, neighbour: str, packets: Packets) -> None:
        if packets.group.kind == Kind.LONG:
            self._handle_long(now, neighbour, packets)
            return
        for sealed in self._channel.receive_short(now, neighbour, packets):
            try:
                self._handle_envelope(now, parse_envelope(sealed), None)
            except PeerError as error:
                self.stats.links[neighbour].drops[error.args[0]] += 1

    def _handle_long(self, now: float, neighbour: str, packets: Packets) -> None:
        raise PeerError("wrong-direction")

    @abstractmethod
    def _handle_envelope(self, now: float, envelope: Envelope, origin: Hashable) -> None: ...

    @abstractmethod
    def _advance(self, now: float, batches: Batches) -> float:
        """Run the timers, and do what is due. Returns the next deadline."""
