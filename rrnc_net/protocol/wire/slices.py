"""Jumbo packets: long packets that fill several datagrams, and cross a link in slices.

Python's work, the header and the coefficients are paid once for each packet, however long it is.
But one lost slice loses the packet, so only fast links that lose next to nothing are given them.
"""

import contextlib
import struct
from itertools import pairwise

import numpy as np

from rrnc_net import limits
from rrnc_net.field import Matrix
from rrnc_net.network.header import HEADERS
from rrnc_net.protocol.wire.datagrams import BLANK_SEAL, FRAME_OVERHEAD_BYTES, Group, Kind
from rrnc_net.protocol.wire.scattered import Batch, Scattered

NATIVE = False
with contextlib.suppress(ImportError):
    from rrnc_net.protocol import _slices

    NATIVE = True

FIRST_BYTE = 0x96  # of a slice, and of no other datagram: an array of six

_PACKET = HEADERS[2]
_SEAL = _PACKET.columns["seal"]
_HEADER = struct.Struct(f">{_SEAL.stop}sBBcH")  # up to the seal; position; count; the data's length
_POSITION, _COUNT = _SEAL.stop, _SEAL.stop + 1
_SERIAL = slice(_SEAL.start, _SEAL.start + 8)  # the key's index and the counter, as one number
_SLICE_START = bytes([FIRST_BYTE, 2, Kind.SLICE, 0xC4, len(BLANK_SEAL)]) + BLANK_SEAL
# The slices carry all of the packet but this.
_PACKET_START = bytes([_PACKET.first_byte, 2, Kind.LONG]) + _SLICE_START[3:]
_CARRIED_HEADER_BYTES: int = _PACKET.size - _SEAL.stop
_SHIFT = _HEADER.size - _SEAL.stop  # from a column of a packet to that of its first slice
_SEQUENCE = _PACKET.columns["sequence"]
_LONGEST_ROW_BYTES = 0xFFFF  # the header has two bytes for it

HEADERS_BYTES = _PACKET.size + _SHIFT  # a slice's own and, in a first slice, the packet's
COVERED_BYTES = 80  # by a slice's tag
assert COVERED_BYTES >= HEADERS_BYTES


class Slicing:
    """For the datagrams of one network. Each slice is of the full length."""

    def __init__(self, datagram_bytes: int) -> None:
        self._datagram_bytes, self._data_bytes = datagram_bytes, datagram_bytes - _HEADER.size
        self.most = min(limits.SLICES, _LONGEST_ROW_BYTES // self._data_bytes)
        self._headers: dict[int, Matrix] = {}  # by the count of slices

    def width(self, count: int) -> int:
        """Of the row in a packet of so many slices."""
        return count * self._data_bytes - _CARRIED_HEADER_BYTES

    def count(self, width: int) -> int:
        """The slices of a packet with such a row; 0 if it is no jumbo packet."""
        count, rest = divmod(width + _CARRIED_HEADER_BYTES, self._data_bytes)
        return count if 1 < count <= self.most and not rest else 0

    def frame_bytes(self, group: Group) -> int:
        """What one of its packets takes on a link."""
        slices = self.count(group.width) * (self._datagram_bytes + FRAME_OVERHEAD_BYTES)
        return slices or group.frame_bytes

    def cut(self, batch: Batch) -> Batch:
        """The datagrams for a batch: its slices, or else the batch itself."""
        if not (count := self.count(batch.shape[1] - _PACKET.size)):
            return batch
        if not isinstance(batch, Scattered):
            batch = Scattered(batch[:, : _PACKET.size], [batch[:, _PACKET.size :]])
        # A slice's head has room for the packet's, and for all that a tag covers.
        carried, size = batch.heads.shape[1] - _SEAL.stop, self._data_bytes
        lead = max(carried, COVERED_BYTES - _HEADER.size)
        make_heads = _slices.heads if NATIVE else _heads
        heads = make_heads(self._headers_of(count), batch.heads, batch.blocks, size, lead)
        return Scattered(heads, batch.blocks, range(lead - carried, count * size - carried, size))

    def _headers_of(self, count: int) -> Matrix:
        if count not in self._headers:
            ending = count, b"\xc5", self._data_bytes
            headers = b"".join(_HEADER.pack(_SLICE_START, at, *ending) for at in range(count))
            self._headers[count] = np.frombuffer(headers, np.uint8).reshape(count, -1)
        return self._headers[count]


def _heads(headers: Matrix, fronts: Matrix, blocks: list[Matrix], size: int, lead: int) -> Matrix:
    """Each slice's header, and `lead` of its `size` bytes. A packet is a front and then a row."""
    data = np.hstack((fronts[:, _SEAL.stop :], np.concatenate(blocks))).reshape(-1, size)
    return np.hstack((np.tile(headers, (len(fronts), 1)), data[:, :lead]))


class Joiner:
    """Puts one neighbour's packets together, from slices that are authentic and come in order.

    It holds at most one packet in part.
    """

    def __init__(self) -> None:
        self._held: Matrix = np.empty((0, 0), np.uint8)

    def join(self, slices: Matrix) -> tuple[list[Matrix], int]:
        """Batches of whole packets, and how many slices were of no use.

        Each batch has its own memory, and has one header, so that it can be kept as it is.
        """
        if slices.shape[1] < HEADERS_BYTES:
            return [], len(slices)
        count = len(self._held) + len(slices)
        held = self._held if self._held.shape[1] == slices.shape[1] else slices[:0]
        join = _slices.join if NATIVE else _join
        batches, used, self._held = join(held, slices, _PACKET_START, limits.SLICES)
        return batches, count - used - len(self._held)


def _join(
    held: Matrix, fresh: Matrix, packet_start: bytes, most: int
) -> tuple[list[Matrix], int, Matrix]:
    """The batches, the count of slices in them, and those of a last packet that is unfinished."""
    slices = np.concatenate((held, fresh))
    positions, counts = slices[:, _POSITION].astype(int), slices[:, _COUNT]
    serials = slices[:, _SERIAL].view(">u8")[:, 0]
    follows = (np.diff(serials) == 1) & (np.diff(positions) == 1) & (counts[1:] == counts[:-1])
    starts = [0, *(np.flatnonzero(~follows) + 1).tolist()] if len(slices) else []
    runs: list[tuple[bytes, int, int]] = []  # a group's header, its first slice, and its end
    rest = len(slices)
    for start, end in pairwise([*starts, len(slices)]):
        if positions[start] or not 1 < (count := int(counts[start])) <= most:
            continue
        if end - start >= count:
            header = _group_header(slices[start])
            continues = runs and runs[-1][::2] == (header, start)
            runs.append((header, runs.pop()[1] if continues else start, start + count))
        elif end == len(slices):
            rest = start
    batches = []
    for _, start, end in runs:
        data = slices[start:end, _HEADER.size :].reshape((end - start) // int(counts[start]), -1)
        fronts = np.tile(np.frombuffer(packet_start, np.uint8), (len(data), 1))
        batches.append(np.hstack((fronts, data)))
    return batches, sum(end - start for _, start, end in runs), slices[rest:].copy()


def _group_header(first_slice: Matrix) -> bytes:
    headers = first_slice[:HEADERS_BYTES].tobytes()
    return headers[_SEAL.stop : _SEQUENCE.start + _SHIFT] + headers[_SEQUENCE.stop + _SHIFT :]
