"""Moves batches of datagrams through a connected socket: in C if that was built, else here."""

import contextlib
import errno
import socket
import sys

from rrnc_net.daemon.udp import quirks
from rrnc_net.field import Matrix
from rrnc_net.protocol.wire.scattered import Batch, Scattered, gathered

# (length, count) of each run; empty datagrams; oversized datagrams; budget spent; errno
Received = tuple[list[tuple[int, int]], int, int, int, int]

NATIVE = False
with contextlib.suppress(ImportError):
    from rrnc_net.daemon import _mmsg

    NATIVE = True


def receive(sock: socket.socket, buffer: Matrix, slot: int, longest: int, budget: int) -> Received:
    """Pack waiting datagrams into the flat `buffer`, as runs of equal length without gaps.

    Each read has room for `slot` bytes. Each datagram spends at least `longest` bytes of the
    budget, so that tiny ones buy no longer turn. The errno is EAGAIN if the queue is now empty,
    and 0 if the budget ran out first.
    """
    if NATIVE:
        return _mmsg.receive(sock.fileno(), buffer, slot, longest, budget)
    view = buffer.data
    runs: list[tuple[int, int]] = []
    end = empty = oversized = spent = 0
    while spent < budget and spent + slot <= len(view):
        try:
            size, ancillary, flags, _ = sock.recvmsg_into(
                [view[end : end + slot]], quirks.CONTROL_BYTES
            )
        except OSError as error:
            return runs, empty, oversized, spent, error.errno or errno.EIO
        if flags & socket.MSG_TRUNC:
            oversized += 1
            spent += size
            continue
        start = end
        for length, count in _segments(size, ancillary):
            spent += count * max(length, longest)
            if length == 0:
                empty += count
            elif length > longest:
                oversized += count
            else:
                if start != end:
                    view[end : end + length * count] = view[start : start + length * count]
                end += length * count
                earlier = runs.pop()[1] if runs and runs[-1][0] == length else 0
                runs.append((length, earlier + count))
            start += length * count
    return runs, empty, oversized, spent, 0


def _segments(size: int, ancillary: list[tuple[int, int, bytes]]) -> list[tuple[int, int]]:
    """GRO joins datagrams of one length, and perhaps a shorter one after them."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.IPPROTO_UDP, quirks.UDP_GRO):
            stride = int.from_bytes(data, sys.byteorder)
            if 0 < stride < size:
                count, tail = divmod(size, stride)
                return [(stride, count), (tail, 1)] if tail else [(stride, count)]
    return [(size, 1)]


def send(sock: socket.socket, batch: Batch, segments: int) -> int:
    """Send rows, `segments` to a GSO message, and return how many went.

    Like sendmmsg, it raises OSError only if none did. A later error is consumed and lost.
    """
    count, length = batch.shape
    if NATIVE and isinstance(batch, Scattered):
        tails = batch.blocks, batch.starts.start, batch.starts.step, len(batch.starts)
        return _mmsg.send_scattered(sock.fileno(), batch.heads, *tails, segments)
    batch = gathered(batch)
    if NATIVE:
        return _mmsg.send(sock.fileno(), batch, length, segments)
    segmented = [(socket.IPPROTO_UDP, quirks.UDP_SEGMENT, length.to_bytes(2, sys.byteorder))]
    for sent in range(0, count, segments):
        rows = batch[sent : sent + segments]
        try:
            sock.sendmsg([rows.data], segmented if len(rows) > 1 else [])
        except OSError:
            if sent:
                return sent
            raise
    return int(count)
