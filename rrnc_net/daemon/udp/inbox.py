"""Reads the neighbours' sockets in turns, so that a flood from one starves no other."""

import errno
import socket
import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from rrnc_net import limits
from rrnc_net.daemon.udp import batches, quirks
from rrnc_net.daemon.udp.drops import Drop
from rrnc_net.daemon.udp.polling import Poller
from rrnc_net.field import Matrix

TURN_SECONDS = 0.010  # a neighbour whose turn takes longer gets a smaller one
SMALLEST_TURN_DATAGRAMS = 4

Runs = list[tuple[int, int]]  # the length and count of datagrams that follow each other
Sift = Callable[[memoryview, Runs], Runs]  # removes datagrams from a read, and closes the gaps


class Listener(Protocol):
    def handle_batch(self, batch: Matrix) -> None: ...
    def handle_drop(self, reason: Drop, count: int) -> None: ...
    def handle_error(self, code: int) -> None: ...


class Shared:
    """What a port's inboxes have in common."""

    def __init__(self, longest: int, poller: Poller) -> None:
        self.longest, self.poller = longest, poller
        self.buffer: Matrix = np.empty(limits.READ_BYTES, np.uint8)


class Inbox:
    """The receiving half of one connected socket."""

    def __init__(
        self, sock: socket.socket, gro: bool, shared: Shared, listener: Listener, sift: Sift | None
    ) -> None:
        self._sock, self._sift = sock, sift
        self._slot = quirks.GRO_BYTES if gro else shared.longest
        self._shared = shared
        self._listener = listener
        self._budget = limits.READ_BYTES
        self._overflows = 0
        self.reader = quirks.Reader(sock, lambda: shared.poller.wake_up(self))
        shared.poller.join(self)

    def close(self) -> None:
        if not self.reader.closed:
            self._shared.poller.leave(self)
            self.reader.close()

    def watch(self, watching: bool) -> None:
        if watching:
            self.reader.resume()
        else:
            self.reader.pause()

    def take_turn(self) -> tuple[int, bool]:
        """Returns the budget spent, and whether that emptied the queue."""
        if self.reader.closed:
            return 0, True
        shared, listener = self._shared, self._listener
        runs, empty, oversized, spent, code = batches.receive(
            self._sock, shared.buffer, self._slot, shared.longest, self._budget
        )
        drained = code == errno.EAGAIN
        if drained and not spent:
            return 0, True
        if code and not drained:
            self.reader.revive()
            listener.handle_error(code)
        if empty:
            listener.handle_drop(Drop.EMPTY, empty)
        if oversized:
            listener.handle_drop(Drop.OVERSIZED, oversized)
        if not drained or spent > shared.poller.most_bytes:  # a short queue has not overflowed
            self._count_overflows()
        started = time.perf_counter()
        self._deliver(self._sift(shared.buffer.data, runs) if self._sift else runs)
        self._size_next_turn(spent, time.perf_counter() - started)
        return spent, drained

    def _deliver(self, runs: Runs) -> None:
        start = 0
        for length, count in runs:
            if self.reader.closed:
                return
            end = start + length * count
            self._listener.handle_batch(self._shared.buffer[start:end].reshape(count, length))
            start = end

    def _count_overflows(self) -> None:
        total = quirks.overflows(self._sock)
        if total > self._overflows:
            self._listener.handle_drop(Drop.RECEIVE_BUFFER_FULL, total - self._overflows)
        self._overflows = total

    def _size_next_turn(self, spent: int, seconds: float) -> None:
        if seconds > TURN_SECONDS:
            # By steps, since one slow turn may only mean that the process was preempted.
            fair = max(int(spent * TURN_SECONDS / seconds), self._budget // 4)
            smallest = SMALLEST_TURN_DATAGRAMS * self._shared.longest
            self._budget = min(self._budget, max(fair, smallest))
        elif spent >= self._budget:
            growth = TURN_SECONDS / max(seconds, TURN_SECONDS / 2)
            self._budget = min(int(self._budget * growth), limits.READ_BYTES)
