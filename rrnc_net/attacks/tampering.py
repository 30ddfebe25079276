"""The kinds that only change what an honest relay would send."""

from collections import deque
from functools import lru_cache

import numpy as np

from rrnc_net.attacks.hook import Attack
from rrnc_net.attacks.packets import Packets
from rrnc_net.attacks.rogue import junk
from rrnc_net.coding import short
from rrnc_net.coding.hashing import POINT_BYTES, hash_rows
from rrnc_net.field import Matrix, matmul, row_reduce

_MAX_DELAY_SECONDS = 1.0
_SPELL_SECONDS = 0.25  # on, and as long off
_SUSPECTS = 6
_FREE_COLUMNS = 64  # the rank of the errors that escape every suspect
_XOR_CHECKSUM = (1).to_bytes(POINT_BYTES, "little")


class Pollute(Attack):
    def tamper(self, packets: Packets) -> None:
        packets.rows = junk(packets.random, *packets.rows.shape)


class FlipBit(Attack):
    def tamper(self, packets: Packets) -> None:
        count, width = packets.rows.shape
        columns, bits = divmod(packets.random.integers(8 * width, size=count), 8)
        packets.rows[np.arange(count), columns] ^= (1 << bits).astype(np.uint8)


class Coefficients(Attack):
    def tamper(self, packets: Packets) -> None:
        shape = packets.coefficients.shape
        packets.coefficients[:] ^= packets.random.integers(1, 256, shape, np.uint8)


class Counterfeit(Attack):
    """Every packet is a true combination of another file, so they all agree with each other."""

    _plot: bytes | None = None

    def tamper(self, packets: Packets) -> None:
        self._plot = self._plot or packets.random.bytes(8)
        shape = packets.coefficients.shape[1], packets.payload.shape[1]
        fake = _fake_message(self._plot + packets._name, *shape)
        packets.payload[:] = matmul(packets.coefficients, fake)


class Collude(Counterfeit):
    """All relays of this kind vouch for the same counterfeit, so they can outvote the honest."""

    _plot = b"together"


class FoolHash(Attack):
    """Adds errors whose hash is zero at every value on the wire that could be a hash point."""

    def __init__(self) -> None:
        self.suspects: deque[bytes] = deque(maxlen=_SUSPECTS)

    def tamper(self, packets: Packets) -> None:
        payload = packets.payload
        if packets.kind == "data":
            self._suspect(packets._name.ljust(POINT_BYTES, b"\0"))
        else:
            payload, suffix = np.hsplit(payload, [-short.SUFFIX_BYTES])
            for start in range(0, short.SUFFIX_BYTES, POINT_BYTES):
                self._suspect(suffix[0, start : start + POINT_BYTES].tobytes())
        fitting = (payload.shape[1] - 1) // POINT_BYTES
        if fitting > 0:
            points = b"".join([*self.suspects, _XOR_CHECKSUM][-fitting:])
            basis = _unseen_errors(points, min(payload.shape[1], len(points) + _FREE_COLUMNS))
            mix = packets.random.integers(1, 256, (len(payload), len(basis)), np.uint8)
            payload[:, : basis.shape[1]] ^= matmul(mix, basis)

    def _suspect(self, value: bytes) -> None:
        # Another attacker may have invented a row that is too short for a suffix.
        if len(value) == POINT_BYTES and value not in self.suspects:
            self.suspects.append(value)


class Drop(Attack):
    def tamper(self, packets: Packets) -> None:
        packets.drop()


class DropSome(Attack):
    """Drops every other generation however often it is sent, and half of the messages."""

    def tamper(self, packets: Packets) -> None:
        if packets._name[-1] % 2 == 0:
            packets.drop()


class Delay(Attack):
    def tamper(self, packets: Packets) -> None:
        packets.delay = _MAX_DELAY_SECONDS * (1 - packets.random.random())


class OnOff(Pollute):
    def tamper(self, packets: Packets) -> None:
        if packets.time // _SPELL_SECONDS % 2 == 0:
            super().tamper(packets)


@lru_cache(maxsize=16)
def _fake_message(seed: bytes, rows: int, columns: int) -> Matrix:
    return junk(np.random.default_rng(int.from_bytes(seed)), rows, columns)


@lru_cache(maxsize=4)
def _unseen_errors(points: bytes, columns: int) -> Matrix:
    """A basis of the rows that hash to zero at all these points."""
    identity = np.eye(columns, dtype=np.uint8)
    hashes = hash_rows(identity, np.frombuffer(points, np.uint8).reshape(-1, POINT_BYTES))
    system = np.hstack((hashes, identity))
    rank = len(row_reduce(system, len(points)))
    return system[rank:, len(points) :]
