"""The two keys of one handshake, one for each direction, and the path that it proved."""

import hmac
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rrnc_net.field import Matrix
from rrnc_net.network.model import Address
from rrnc_net.protocol.crypto.replay import ReplayWindow
from rrnc_net.protocol.secure.tags import COUNTER, COVERED_BYTES, INDEX, SEAL, TAG, Tagger
from rrnc_net.protocol.wire import numbers_in
from rrnc_net.protocol.wire.scattered import Batch, Scattered

INDEX_BYTES = INDEX.stop - INDEX.start
FEW_DATAGRAMS = 4  # up to here, one at a time is faster than arrays

_COUNTERS = 1 << 32


class PathId(NamedTuple):
    """A neighbour's address and port, and the local address that it talks to."""

    host: str
    port: int
    local: str = ""

    def __str__(self) -> str:
        return str(Address(self.host, self.port))


class Key(NamedTuple):
    key_id: bytes  # the index by which its receiver finds it
    secret: bytes


class Keypair:
    """Without a path, it is the static one of a link, which tags handshakes from anywhere."""

    def __init__(self, neighbour: str, sending: Key, receiving: Key, path: PathId | None) -> None:
        self.neighbour, self.path, self.index = neighbour, path, receiving.key_id
        self.sent = 0
        self.their_index = sending.key_id
        self._sending, self._receiving = Tagger(sending.secret), Tagger(receiving.secret)
        self._replay = ReplayWindow()

    def seal(self, batch: Batch) -> Batch:
        """Fill in the seals, in place if the batch can be written to.

        Past the last counter, the numbers wrap and the neighbour drops them as replays.
        """
        count, length = batch.shape
        if length < SEAL.stop:  # only an attack sends these
            return batch
        first, self.sent = self.sent + 1, self.sent + count
        if isinstance(batch, Scattered):
            self._sending.seal(batch.heads, self.their_index, first)
            return batch
        batch = batch if batch.flags.writeable and batch.flags.c_contiguous else batch.copy()
        if count > FEW_DATAGRAMS and are_packets(batch):
            self._sending.seal(batch, self.their_index, first)
            return batch
        flat = batch.data.cast("B")
        for row in range(count):
            datagram = flat[row * length : (row + 1) * length]
            datagram[INDEX] = self.their_index
            datagram[COUNTER] = ((first + row) % _COUNTERS).to_bytes(4)
            datagram[TAG] = self._sending.tag(datagram)
        return batch

    def fault(self, path: PathId, datagram: bytes | memoryview) -> str | None:
        """Why the datagram must be dropped, if it must. This changes nothing."""
        if self.path is not None:
            if path != self.path:
                return "unproven-address"
            if not self._replay.is_new(int.from_bytes(datagram[COUNTER])):
                return "replayed"
        return (
            None if hmac.compare_digest(self._receiving.tag(datagram), datagram[TAG]) else "forged"
        )

    def mark(self, datagram: bytes) -> None:
        self._replay.mark(int.from_bytes(datagram[COUNTER]))

    def are_authentic(self, packets: Matrix) -> NDArray[np.bool_]:
        """Of coded packets or slices. Their first bytes are enough."""
        return np.frombuffer(self._receiving.verify(packets), np.bool_)

    def open_packets(self, packets: Matrix, drops: Counter[str]) -> Matrix:
        """Those that are authentic and new, of coded packets that came on this keypair's path."""
        verdicts = self._receiving.verify(packets)
        if forged := verdicts.count(0):
            packets = packets[np.frombuffer(verdicts, np.bool_)]
            drops["forged"] += forged
        counters = numbers_in(packets[:, COUNTER])
        if (replay := self._replay).mark_run(counters):
            return packets
        new = []
        for row, counter in enumerate(counters):
            if replay.is_new(counter):
                replay.mark(counter)
                new.append(row)
        if len(new) == len(counters):
            return packets
        drops["replayed"] += len(counters) - len(new)
        return packets[new]


def are_packets(batch: Matrix) -> bool:
    """Whether each is a coded packet or a slice."""
    starts, length = batch[:, 0].tobytes(), batch.shape[1]
    counts = (starts.count(start) for start, least in COVERED_BYTES.items() if length >= least)
    return sum(counts) == len(starts)
