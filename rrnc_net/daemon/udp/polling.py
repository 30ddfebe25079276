"""Polls a port's sockets at an interval while traffic trickles in, and reads on arrival otherwise.

A paced link delivers a few datagrams at a time, and each wake-up costs far more than its datagrams.
One poll handles all of a node's links, and its timers with them, as Linux's NAPI does for
interrupts. When that takes much of the polling interval, the CPU is short, and the interval grows:
larger batches cost less for each byte. For traffic that can wait, it grows far sooner.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol

from rrnc_net import limits

# For undeclared rates. Polling delays reports, which a sender that seeks its rate reads as a queue.
SHORT_INTERVAL_SECONDS = 0.002
# For declared rates: a little over one generation's time at 100 Mbit/s, with the default sizes.
USUAL_INTERVAL_SECONDS = 0.008
# While the CPU is short. Each hop adds it to the round trip, which the send window must cover.
MAX_INTERVAL_SECONDS = 0.030
BUSY_FRACTION = 0.5  # of an interval, from when a poll was due until it is done; counts preemption
THRIFTY_FRACTION = 0.05  # in its place, while the interval is harmless: what it may take of a core
INTERVAL_GROWTH = 1.1  # after a busy poll; so small that one preemption changes little
INTERVAL_DECAY = 0.95  # after any other, so the interval settles where a third of polls are busy
EMPTY_POLLS = 3  # in a row end the polling; fewer may be only a gap between paced bursts
# A trickle is this many wake-ups in a row, each for little, and within an interval of the last.
TRICKLE_WAKE_UPS = 8  # more than a handshake causes, so that one is answered at once
TRICKLE_BYTES = 64 * limits.KIB  # a full GRO batch; a read so large already pays for its wake-up
BURST_FACTOR = 1.5  # an interval may bring this much more than the declared rate, and still fit


class Member(Protocol):
    def take_turn(self) -> tuple[int, bool]:
        """Read; return the bytes read, and whether that emptied the queue."""

    def watch(self, watching: bool) -> None: ...


class Poller:
    """`capacity` is the bytes that a socket can queue.

    `fastest` is the highest rate of the node's links, in bytes a second, if all are declared.
    Otherwise the interval is short. `on_interval` is called after each poll. There is none
    while the traffic `is_interactive`.
    """

    def __init__(
        self, capacity: int, fastest: float | None, on_interval: Callable[[], None]
    ) -> None:
        # A turn that finds more than this ends the polling, well before the queue could overflow.
        self.most_bytes = min(capacity // 4, limits.READ_BYTES * 3 // 4)
        # At 1 Gbit/s, a queue capped at 208 KiB (before Linux 6.18) takes 1.6 ms to fill.
        short = SHORT_INTERVAL_SECONDS if capacity >= limits.MIB else SHORT_INTERVAL_SECONDS / 2
        filling = self.most_bytes / BURST_FACTOR / fastest if fastest else 0.0
        self._longest = min(max(short, filling), MAX_INTERVAL_SECONDS)
        self._shortest = self._interval = min(self._longest, USUAL_INTERVAL_SECONDS)
        self._on_interval = on_interval
        self.is_interactive: Callable[[], bool] = lambda: False
        self.harmless_delay: Callable[[], float] = lambda: 0.0
        self._loop = asyncio.get_running_loop()
        self._members: list[Member] = []
        self._timer: asyncio.TimerHandle | None = None
        self._woken_at = self._due_at = 0.0
        self._small_wake_ups = self._empty_polls = 0

    @property
    def running(self) -> bool:
        return self._timer is not None

    def join(self, member: Member) -> None:
        self._members.append(member)
        member.watch(not self.running)

    def leave(self, member: Member) -> None:
        self._members.remove(member)

    def wake_up(self, member: Member) -> None:
        gap = time.perf_counter() - self._woken_at
        spent, drained = member.take_turn()
        self._woken_at = time.perf_counter()
        small = drained and 0 < spent < min(TRICKLE_BYTES, self.most_bytes)
        self._small_wake_ups = self._small_wake_ups + 1 if small and gap < self._interval else 0
        if self._small_wake_ups >= TRICKLE_WAKE_UPS and not self.running and self._members:
            self._set(running=not self.is_interactive())

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _poll(self) -> None:
        due_at, keeping_up = self._due_at, False
        try:
            turns = [member.take_turn() for member in list(self._members)]
            keeping_up = all(drained and spent <= self.most_bytes for spent, drained in turns)
            self._empty_polls = 0 if any(spent for spent, _ in turns) else self._empty_polls + 1
        finally:
            is_useful = keeping_up and self._empty_polls < EMPTY_POLLS and not self.is_interactive()
            self._set(running=is_useful and bool(self._members))
            self._on_interval()
        delay = self.harmless_delay()
        fraction = THRIFTY_FRACTION if self._interval < delay else BUSY_FRACTION
        longest = max(self._longest, min(delay, USUAL_INTERVAL_SECONDS))
        busy = time.perf_counter() - due_at > fraction * self._interval
        interval = self._interval * (INTERVAL_GROWTH if busy else INTERVAL_DECAY)
        self._interval = min(max(interval, self._shortest), longest)

    def _set(self, running: bool) -> None:
        if running != self.running:
            self._empty_polls = 0
            for member in self._members:
                member.watch(not running)
        self._timer, self._small_wake_ups = None, 0
        if running:
            self._due_at = time.perf_counter() + self._interval
            self._timer = self._loop.call_later(self._interval, self._poll)


class OnArrival(Poller):
    """Never polls: for a socket whose datagrams must not fall behind those of the links."""

    def wake_up(self, member: Member) -> None:
        member.take_turn()
