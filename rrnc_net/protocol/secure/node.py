"""A node of version 2: a machine behind two guards, one for its links and one for the side channel.

An attack is inside the guards, so a malicious relay tags its junk properly.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rrnc_net.field import Matrix
from rrnc_net.network.model import Network
from rrnc_net.protocol import wire
from rrnc_net.protocol.crypto.identity import statics
from rrnc_net.protocol.events import Event
from rrnc_net.protocol.link.links import Links
from rrnc_net.protocol.machine import NEVER, Machine
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.secure.guard import Guard, Receiver
from rrnc_net.protocol.secure.handshake import Terms
from rrnc_net.protocol.secure.keypair import PathId
from rrnc_net.protocol.secure.narrow_paths import NarrowPaths
from rrnc_net.protocol.secure.peer import Contact, Outgoing
from rrnc_net.protocol.stats import LinkStats
from rrnc_net.protocol.wire import Kind, PeerError, slices

Locate = Callable[[str], Sequence[PathId]]  # the listed addresses of a node, as they resolve now

_CALL_INTERVAL_SECONDS = 0.1  # under the source's first retry; merges the calls of all upstreams


def count_links(network: Network, name: str) -> int:
    """Side channels included."""
    return len(network.neighbours(name)) + len(network.side_peers(name))


class SecureOutput(NamedTuple):
    links: list[Outgoing]
    side: list[Outgoing]
    events: list[Event]
    deadline: float


class SecureNode:
    """Give `links.receive` and `side.receive` what arrives, and then `poll`.

    `pinned` are the neighbours that must not count on dialling this node's address.
    """

    def __init__(
        self,
        now: float,
        machine: Machine,
        links: Links,
        locate: Locate,
        locate_side: Locate,
        pinned: Collection[str] = (),
    ) -> None:
        self.machine, self._links = machine, links
        network, stats = links.network, links.stats
        own = network.nodes[links.name]
        dialled = {name: own.address is None or name in pinned for name in stats.links}
        self.links = self._guard(now, b"rrnc 2 link", dialled, locate, stats.links, self)
        dialled = dict.fromkeys(network.side_peers(links.name), own.side is None)
        counts = {name: LinkStats(drops=stats.drops) for name in dialled}
        side = _SideReceiver(self)
        self.side = self._guard(now, b"rrnc 2 side", dialled, locate_side, counts, side)
        self._narrow_paths = NarrowPaths(links, self.links)
        self._joiners = {name: slices.Joiner() for name in stats.links}
        self._called_at = -NEVER
        self._measured: dict[str, str] = {}  # the address of each downstream, when it last was

    def poll(self, now: float) -> SecureOutput:
        for neighbour, sender in self._links.senders.items():
            sender.has_keys = self.links.peers[neighbour].current is not None
        batches, side, events, deadline = self.machine.poll(now)
        for neighbour, batch in batches:
            datagrams = self._links.slicing.cut(batch)
            self._links.stats.links[neighbour].sent_bytes += datagrams.size - batch.size
            self.links.peers[neighbour].send(now, datagrams)
        for name, envelope in side:
            peer = self.side.peers[str(name)]
            peer.send(now, wire.as_batch(wire.encode(2, Kind.SIDE, b"", envelope)))
            if not (peer.answers or self._links.network.nodes[peer.name].side):
                self._call(now)
        deadline = min(deadline, self._narrow_paths.poll(now))
        outgoing = self.links.poll(now), self.side.poll(now)
        return SecureOutput(
            *outgoing, events, min(deadline, self.links.deadline, self.side.deadline)
        )

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None:
        count = batch[:, 0].tobytes().count(slices.FIRST_BYTE)
        if count == len(batch):
            self._handle_slices(now, neighbour, batch)
        elif not count:
            self.machine.handle_batch(now, neighbour, batch)
        else:  # in their order, so that the link sees no gap
            starts = np.flatnonzero(np.diff(batch[:, 0] == slices.FIRST_BYTE)) + 1
            for run in np.split(batch, starts):
                self.handle_batch(now, neighbour, run)

    def handle_message(
        self, now: float, neighbour: str, kind: Kind, first: bytes, second: bytes
    ) -> None:
        if kind == Kind.PONG:
            self._measure_new_path(now, neighbour)
            self._narrow_paths.on_pong(now, neighbour, int.from_bytes(first[-2:]))
        elif kind == Kind.NARROW_PATH:
            self._narrow_paths.on_notice(now, neighbour, first, second)
        elif kind == Kind.CALL and neighbour in self._links.upstreams:
            self._call(now)
            for peer in self.side.peers.values():
                peer.note_use(now)

    def handle_side(self, now: float, envelope: bytes, origin: Hashable) -> None:
        assert isinstance(self.machine, NodeMachine)  # only relays are attackers
        self.side.peers[str(origin)].note_use(now)
        self.machine.handle_side(now, envelope, origin)

    def _handle_slices(self, now: float, neighbour: str, batch: Matrix) -> None:
        stats = self._links.stats.links[neighbour]
        joined, useless = self._joiners[neighbour].join(batch)
        stats.received_bytes += batch.size - sum(packets.size for packets in joined)
        if useless:
            stats.drops["incomplete"] += useless
        for packets in joined:
            self.machine.handle_batch(now, neighbour, packets)

    def _measure_new_path(self, now: float, neighbour: str) -> None:
        sender, address = self._links.senders[neighbour], self._links.stats.links[neighbour].address
        is_new = self._measured.get(neighbour) != address or not sender.responsive
        if is_new and neighbour in self._links.downstreams:
            self._measured[neighbour] = address
            sender.measure(now)

    def _call(self, now: float) -> None:
        """Tell the sinks below that the source waits for them to dial its side."""
        if now >= self._called_at + _CALL_INTERVAL_SECONDS:
            self._called_at = now
            for name in self._links.downstreams:
                self.links.peers[name].tell(now, Kind.CALL)

    def _guard(
        self,
        now: float,
        prologue: bytes,
        keeps_alive: Mapping[str, bool],
        locate: Locate,
        counts: Mapping[str, LinkStats],
        receiver: Receiver,
    ) -> Guard:
        links, network = self._links, self._links.network
        assert links.identity is not None
        load = partial(count_links, network)
        neighbours = {
            name: (
                Terms(name, statics(links.identity, network.nodes[name]), prologue, links.entropy),
                Contact(partial(locate, name), keeps, load(links.name), load(name), counts[name]),
            )
            for name, keeps in keeps_alive.items()
        }
        return Guard(now, links.name, neighbours, receiver, links.stats.drops)


class _SideReceiver(NamedTuple):
    node: SecureNode

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None:
        self.node.machine.stats.drops["wrong-direction"] += len(batch)

    def handle_message(
        self, now: float, neighbour: str, kind: Kind, first: bytes, second: bytes
    ) -> None:
        if kind == Kind.SIDE:
            self.node.handle_side(now, second, neighbour)
        elif kind == Kind.NARROW_PATH:
            raise PeerError("wrong-direction")
