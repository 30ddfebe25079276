"""Jumbo packets: long packets that fill several datagrams, and cross a link in slices.

Python's work, the header and the coefficients are paid once for each packet, however long it is.
But one lost slice loses the packet, so only fast links that lose next to nothing are given them.
"""

import struct

import numpy as np

from rrnc_net import limits
from rrnc_net.field import Matrix
from rrnc_net.network.header import HEADERS
from rrnc_net.protocol.wire.datagrams import BLANK_SEAL, FRAME_OVERHEAD_BYTES, Group, Kind

FIRST_BYTE = 0x96  # of a slice, and of no other datagram: an array of six

_PACKET = HEADERS[2]
_SEAL = _PACKET.columns["seal"]
_HEADER = struct.Struct(f">{_SEAL.stop}sBBcH")  # up to the seal; position; count; the data's length
_POSITION, _COUNT = _SEAL.stop, _SEAL.stop + 1
_SERIAL = slice(_SEAL.start, _SEAL.start + 8)  # the key's index and the counter, as one number
_SLICE_START = bytes([FIRST_BYTE, 2, Kind.SLICE, 0xC4, len(BLANK_SEAL)]) + BLANK_SEAL
# The slices carry all of the packet but this.
_PACKET_START = np.frombuffer(
    bytes([_PACKET.first_byte, 2, Kind.LONG]) + _SLICE_START[3:], np.uint8
)
_CARRIED_HEADER_BYTES: int = _PACKET.size - _SEAL.stop
_SHIFT = _HEADER.size - _SEAL.stop  # from a column of a packet to that of its first slice
_SEQUENCE = _PACKET.columns["sequence"]
_LONGEST_ROW_BYTES = 0xFFFF  # the header has two bytes for it

HEADERS_BYTES = _PACKET.size + _SHIFT  # a slice's own and, in a first slice, the packet's


class Slicing:
    """For the datagrams of one network. Each slice is of the full length."""

    def __init__(self, datagram_bytes: int) -> None:
        self._datagram_bytes, self._data_bytes = datagram_bytes, datagram_bytes - _HEADER.size
        self.most = min(limits.SLICES, _LONGEST_ROW_BYTES // self._data_bytes)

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

    def cut(self, batch: Matrix) -> Matrix:
        """The datagrams for a batch: its slices, or else the batch itself."""
        packets, length = batch.shape
        if not (count := self.count(length - _PACKET.size)):
            return batch
        size = self._data_bytes
        heads = b"".join(
            _HEADER.pack(_SLICE_START, at, count, b"\xc5", size) for at in range(count)
        )
        slices = np.empty((packets, count, self._datagram_bytes), np.uint8)
        slices[:, :, : _HEADER.size] = np.frombuffer(heads, np.uint8).reshape(count, -1)
        slices[:, :, _HEADER.size :] = batch[:, _SEAL.stop :].reshape(packets, count, size)
        return slices.reshape(-1, self._datagram_bytes)


class Joiner:
    """Puts one neighbour's packets together, from slices that are authentic and come in order.

    It holds at most one packet in part.
    """

    def __init__(self) -> None:
        self._held: Matrix | None = None
        self._awaited = 0  # the serial that continues it

    def join(self, slices: Matrix) -> tuple[list[Matrix], int]:
        """Batches of whole packets, and how many slices were of no use.

        Each batch has its own memory, and has one header, so that it can be kept as it is.
        """
        if slices.shape[1] < HEADERS_BYTES:
            return [], len(slices)
        batches: list[Matrix] = []
        before = self._holding + len(slices)
        serials, counts = slices[:, _SERIAL].view(">u8")[:, 0], slices[:, _COUNT]
        breaks = np.flatnonzero((serials[1:] - serials[:-1] != 1) | (counts[1:] != counts[:-1]))
        start = used = 0
        for end in *(breaks + 1).tolist(), len(slices):
            if 1 < (count := int(counts[start])) <= limits.SLICES:
                for whole in self._complete(slices[start:end], count, int(serials[start])):
                    batches += _by_group(whole.reshape(-1, count, slices.shape[1]))
                    used += len(whole)
            start = end
        return batches, before - used - self._holding

    @property
    def _holding(self) -> int:
        return 0 if self._held is None else len(self._held)

    def _complete(self, run: Matrix, count: int, serial: int) -> list[Matrix]:
        """The slices of whole packets, in a run without gaps and what was held before it."""
        held, self._held = self._held, None
        continues, self._awaited = serial == self._awaited, serial + len(run)
        lead, wholes = -int(run[0, _POSITION]) % count, []
        if held is not None and continues and held.shape == (count - lead, run.shape[1]):
            wholes.append(np.concatenate((held, run[:lead])))
            if lead > len(run):
                self._held = wholes.pop()
        end = max(lead, len(run) - (len(run) - lead) % count)
        if lead < end:
            wholes.append(run[lead:end])
        if end < len(run):
            self._held = run[end:].copy()
        return wholes


def _by_group(packets: Matrix) -> list[Matrix]:
    """`packets` has three dimensions: the packet, its slice, and the byte."""
    groups = packets[:, 0, :HEADERS_BYTES].copy()
    groups[:, _SEAL] = groups[:, _SEQUENCE.start + _SHIFT : _SEQUENCE.stop + _SHIFT] = 0
    ends = np.flatnonzero((groups[1:] != groups[:-1]).any(axis=1)) + 1
    batches, start = [], 0
    for end in *ends.tolist(), len(packets):
        data = packets[start:end, :, _HEADER.size :]
        batch = np.empty((end - start, _SEAL.stop + data[0].size), np.uint8)
        batch[:, : _SEAL.stop] = _PACKET_START
        batch[:, _SEAL.stop :].reshape(data.shape)[...] = data
        batches.append(batch)
        start = end
    return batches
