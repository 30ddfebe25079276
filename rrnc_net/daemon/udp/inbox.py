"""Reads the neighbours' sockets in turns: fairly under a flood, and rarely under a trickle."""

import asyncio
import errno
import socket
import time
from collections.abc import Callable
from typing import Protocol

import numpy as np

from rrnc_net import limits
from rrnc_net.daemon.udp import batches, quirks
from rrnc_net.daemon.udp.drops import Drop
from rrnc_net.field import Matrix

TURN_SECONDS = 0.010  # a neighbour whose turn takes longer gets a smaller one
SMALLEST_TURN_DATAGRAMS = 4
# A trickle is this many wake-ups in a row, each soon after the last and each for a few datagrams.
TRICKLE_WAKE_UPS = 4
TRICKLE_GAP_SECONDS = 0.001
TRICKLE_DATAGRAMS = 8


class Listener(Protocol):
    def handle_batch(self, batch: Matrix) -> None: ...
    def handle_drop(self, reason: Drop, count: int) -> None: ...
    def handle_error(self, code: int) -> None: ...


class Shared:
    """What a port's inboxes have in common: one buffer, and one timer for all that trickle."""

    def __init__(self, longest: int, capacity: int) -> None:
        self.longest = longest
        self.buffer: Matrix = np.empty(limits.READ_BYTES, np.uint8)
        # A poll that finds more than this ends the polling, well before the queue could overflow.
        self.poll_bytes = min(capacity // 4, limits.READ_BYTES // 2)
        # At 1 Gbit/s, a queue capped at 208 KiB takes 1.6 ms to fill.
        self._pause_seconds = 0.002 if capacity >= limits.MIB else 0.001
        self._loop = asyncio.get_running_loop()
        self._polls: list[Callable[[], None]] = []
        self._timer: asyncio.TimerHandle | None = None

    def poll_soon(self, poll: Callable[[], None]) -> None:
        self._polls.append(poll)
        if not self._timer:
            self._timer = self._loop.call_later(self._pause_seconds, self._poll_all)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _poll_all(self) -> None:
        polls, self._polls, self._timer = self._polls, [], None
        for poll in polls:
            try:
                poll()
            except Exception as error:  # as the loop would: the other inboxes must go on
                self._loop.call_exception_handler({"message": "UDP poll", "exception": error})


class Inbox:
    """The receiving half of one connected socket."""

    def __init__(self, sock: socket.socket, gro: bool, shared: Shared, listener: Listener) -> None:
        self._sock = sock
        self._slot = quirks.GRO_BYTES if gro else shared.longest
        self._shared = shared
        self._listener = listener
        self._budget = limits.READ_BYTES
        self._overflows = 0
        self._woken_at = 0.0
        self._small_wake_ups = 0
        self.reader = quirks.Reader(sock, self._wake_up)

    def _wake_up(self) -> None:
        gap = time.perf_counter() - self._woken_at
        spent, drained = self._take_turn()
        self._woken_at = time.perf_counter()
        small = drained and 0 < spent < TRICKLE_DATAGRAMS * self._shared.longest
        trickles = small and gap < TRICKLE_GAP_SECONDS
        self._small_wake_ups = self._small_wake_ups + 1 if trickles else 0
        if self._small_wake_ups >= TRICKLE_WAKE_UPS and not self.reader.closed:
            self._small_wake_ups = 0
            self.reader.pause()
            self._shared.poll_soon(self._poll)

    def _poll(self) -> None:
        if self.reader.closed:
            return
        trickles = False
        try:
            spent, drained = self._take_turn()
            trickles = drained and 0 < spent <= self._shared.poll_bytes
        finally:
            if trickles and not self.reader.closed:
                self._shared.poll_soon(self._poll)
            else:
                self.reader.resume()

    def _take_turn(self) -> tuple[int, bool]:
        """Returns the budget spent, and whether that emptied the queue."""
        shared, listener = self._shared, self._listener
        runs, empty, oversized, spent, code = batches.receive(
            self._sock, shared.buffer, self._slot, shared.longest, self._budget
        )
        drained = code == errno.EAGAIN
        if code and not drained:
            self.reader.revive()
            listener.handle_error(code)
        if empty:
            listener.handle_drop(Drop.EMPTY, empty)
        if oversized:
            listener.handle_drop(Drop.OVERSIZED, oversized)
        if not drained or spent > shared.poll_bytes:  # a short queue has not overflowed
            self._count_overflows()
        started = time.perf_counter()
        self._deliver(runs)
        self._size_next_turn(spent, time.perf_counter() - started)
        return spent, drained

    def _deliver(self, runs: list[tuple[int, int]]) -> None:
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
            room = TURN_SECONDS / max(seconds, TURN_SECONDS / 2)
            self._budget = min(int(self._budget * room), limits.READ_BYTES)
