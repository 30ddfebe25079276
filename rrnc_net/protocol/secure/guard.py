"""Stands between one UDP port and a node: it seals all that leaves, and checks all that arrives.

A datagram is known by the index in its seal, and never by where it came from.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.secure.handshake import Message, Terms
from rrnc_net.protocol.secure.keypair import FEW_DATAGRAMS, INDEX_BYTES, PathId, are_packets
from rrnc_net.protocol.secure.peer import Contact, Outgoing, Peer, Shared
from rrnc_net.protocol.secure.tags import COVERED_BYTES, INDEX, LONGEST_COVERED_BYTES, SEAL
from rrnc_net.protocol.wire import Kind, PeerError

Runs = list[tuple[int, int]]  # the length and count of datagrams that follow each other
Numbers = NDArray[np.int64]

_FLOOD_SECONDS = 1.0  # after a dropped datagram, for which `sift` looks at every one
_MESSAGE_START = wire.encode(2, Kind.KNOCK, b"", b"")[:2]  # of an array of five
_KNOCK_START = _MESSAGE_START + bytes([Kind.KNOCK])
_MESSAGES = {int(kind): kind for kind in Kind if kind >= Kind.KNOCK}
_UPKEEP = Kind.PING, Kind.PONG, Kind.GOODBYE


class Receiver(Protocol):
    """Gets what is authentic and new."""

    def handle_batch(self, now: float, neighbour: str, batch: Matrix) -> None: ...

    def handle_message(
        self, now: float, neighbour: str, kind: Kind, first: bytes, second: bytes
    ) -> None:
        """May raise PeerError."""


class Guard:
    """`strays` counts the drops from addresses that are no neighbour's."""

    def __init__(
        self,
        now: float,
        name: str,
        neighbours: Mapping[str, tuple[Terms, Contact]],
        receiver: Receiver,
        strays: Counter[str],
    ) -> None:
        self._shared, self._receiver, self._strays = Shared(), receiver, strays
        self._keypairs = self._shared.keypairs
        self.peers = {
            other: Peer(now, name, terms, contact, self._shared)
            for other, (terms, contact) in neighbours.items()
        }
        self.handshake_indices = tuple(self._keypairs)
        self._flooded_until = -NEVER
        self._owners: dict[PathId, Peer] = {}

    @property
    def deadline(self) -> float:
        return self._shared.deadline

    def receive(self, now: float, path: PathId, batch: Matrix) -> None:
        """Take datagrams of one length. What cannot be used is counted, and draws no answer."""
        if len(batch) > FEW_DATAGRAMS and are_packets(batch):
            self._receive_packets(now, path, batch)
            return
        accepted: dict[str, list[int]] = {}
        for row, datagram in enumerate(batch):
            if neighbour := self._receive_one(now, path, datagram.tobytes()):
                accepted.setdefault(neighbour, []).append(row)
        for neighbour, rows in accepted.items():
            chosen = batch if len(rows) == len(batch) else batch[rows]
            self._receiver.handle_batch(now, neighbour, chosen)

    def receive_datagram(self, now: float, path: PathId, datagram: bytes) -> None:
        if neighbour := self._receive_one(now, path, datagram):
            self._receiver.handle_batch(now, neighbour, wire.as_batch(datagram))

    def sift(self, now: float, path: PathId, buffer: memoryview, runs: Runs) -> Runs:
        """Remove a flood's datagrams from a socket's read, and close the gaps.

        Each costs far less here than in `receive`, and the genuine ones form long runs again.
        """
        if now > self._flooded_until:
            return runs
        lengths = np.repeat(*np.array(runs).T)
        starts = np.cumsum(lengths) - lengths
        data = np.frombuffer(buffer, np.uint8)
        faults, rows = self._screen(path, data, starts, lengths)
        kept: Runs = []
        end = 0
        for start, length in zip(starts[rows].tolist(), lengths[rows].tolist(), strict=True):
            datagram = buffer[start : start + length]
            if fault := self.fault(path, datagram):
                faults[fault] += 1
                continue
            buffer[end : (end := end + length)] = datagram
            kept.append((length, kept.pop()[1] + 1 if kept and kept[-1][0] == length else 1))
        for fault, count in faults.items():
            self._drop(now, path, fault, count)
        return kept

    def _screen(
        self, path: PathId, data: Matrix, starts: Numbers, lengths: Numbers
    ) -> tuple[Counter[str], NDArray[np.bool_]]:
        """Finds all at once the coded packets and slices with an unknown key or a wrong tag.

        Returns their counts, and which datagrams are left.
        """
        heads = sliding_window_view(data, LONGEST_COVERED_BYTES)
        heads = heads[np.minimum(starts, len(heads) - 1)]
        coded = np.zeros(len(starts), bool)
        for first, covered in COVERED_BYTES.items():
            coded |= (heads[:, 0] == first) & (lengths >= covered)
        coded &= (heads[:, 1] == 2) & (starts + LONGEST_COVERED_BYTES <= len(data))
        indices = heads[:, INDEX].view(">u4")[:, 0]
        known = np.isin(indices, [int.from_bytes(index) for index in self._keypairs])
        left = ~coded | known
        faults = Counter({"unknown-key": int((~left).sum())})
        for index in set(indices[coded & known].tolist()):
            if (keypair := self._keypairs[index.to_bytes(INDEX_BYTES)]).path == path:
                rows = coded & (indices == index)
                left[rows] = authentic = keypair.are_authentic(heads[rows])
                faults["forged"] += int((~authentic).sum())
        return faults, left

    def fault(self, path: PathId, datagram: bytes | memoryview) -> str | None:
        """Why the datagram must be dropped, if it must. This changes nothing."""
        if len(datagram) >= SEAL.stop and (keypair := self._keypairs.get(bytes(datagram[INDEX]))):
            return keypair.fault(path, datagram)
        if len(datagram) < 3 or datagram[0] >> 4 != 9 or not 0 < datagram[1] < 16:
            return "malformed"
        if datagram[1] != 2:
            return "other-version"
        return "unknown-identity" if datagram[:3] == _KNOCK_START else "unknown-key"

    def poll(self, now: float) -> list[Outgoing]:
        shared = self._shared
        if now >= shared.deadline:
            shared.deadline = min([peer.poll(now) for peer in self.peers.values()], default=NEVER)
            self._owners = {path: peer for peer in self.peers.values() for path in peer.paths()}
        outgoing, shared.outbox = shared.outbox, []
        return outgoing

    def close(self, now: float) -> list[Outgoing]:
        """Tell the neighbours, so that they need not find out by dialling."""
        for peer in self.peers.values():
            peer.say_goodbye(now)
        return self._shared.outbox

    def _receive_packets(self, now: float, path: PathId, batch: Matrix) -> None:
        indices = batch[:, INDEX].view(np.uint32)[:, 0].tobytes()  # far faster than byte by byte
        index = indices[:INDEX_BYTES]
        if indices == index * len(batch):
            self._open_packets(now, path, index, batch)
            return
        numbers, known = np.frombuffer(indices, ">u4"), 0
        for number in dict.fromkeys(numbers.tolist()):
            if (index := number.to_bytes(INDEX_BYTES)) in self._keypairs:
                self._open_packets(now, path, index, packets := batch[numbers == number])
                known += len(packets)
        self._drop(now, path, "unknown-key", len(batch) - known)

    def _open_packets(self, now: float, path: PathId, index: bytes, packets: Matrix) -> None:
        keypair = self._keypairs.get(index)
        if keypair is None or keypair.path != path:
            self._drop(now, path, "unproven-address" if keypair else "unknown-key", len(packets))
            return
        peer = self.peers[keypair.neighbour]
        genuine = keypair.open_packets(packets, peer.stats.drops)
        if len(genuine) < len(packets):
            self._flooded_until = now + _FLOOD_SECONDS
        if len(genuine):
            peer.heard(now, keypair)
            peer.note_use(now)
            self._receiver.handle_batch(now, peer.name, genuine)

    def _receive_one(self, now: float, path: PathId, datagram: bytes) -> str | None:
        """The neighbour, if the datagram is for the node's links."""
        if fault := self.fault(path, datagram):
            self._drop(now, path, fault, 1)
            return None
        keypair = self._keypairs[datagram[INDEX]]
        peer = self.peers[keypair.neighbour]
        try:
            if keypair.path is None:
                peer.handle_handshake(now, Message(path, *parse_message(datagram)))
            else:
                keypair.mark(datagram)
                peer.heard(now, keypair)
                if not datagram.startswith(_MESSAGE_START):
                    peer.note_use(now)
                    return peer.name
                kind, first, second = parse_message(datagram)
                if kind in _UPKEEP:
                    peer.handle_upkeep(now, keypair, kind, first)
                self._receiver.handle_message(now, peer.name, kind, first, second)
        except PeerError as error:
            self._drop(now, path, error.args[0], 1)
        else:
            peer.stats.received_packets += 1
            peer.stats.received_bytes += len(datagram)
        return None

    def _drop(self, now: float, path: PathId, reason: str, count: int) -> None:
        if count:
            owner = self._owners.get(path)
            (owner.stats.drops if owner else self._strays)[reason] += count
            self._flooded_until = now + _FLOOD_SECONDS


def parse_message(datagram: bytes) -> tuple[Kind, bytes, bytes]:
    number, fields = wire.unpack_datagram(datagram, 2)
    if number not in _MESSAGES:
        raise PeerError("malformed")
    first, second = wire.expect(fields, bytes, bytes)
    return _MESSAGES[number], first, second
