"""Reads a port's sockets on a beat while traffic trickles in, and on arrival otherwise.

A paced link delivers a few datagrams at a time, and each wake-up costs far more than its datagrams.
On a beat, a node handles all its links together, and its timers with them. When that takes much
of a beat, the CPU is short, and the beat slows: larger batches cost less for each byte.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol

from rrnc_net import limits

PROMPT_SECONDS = 0.002
USUAL_SECONDS = 0.008
LONGEST_SECONDS = 0.030
BUSY_SHARE = 0.5  # of a beat, from when it was due until its work is done
EMPTY_BEATS = 3  # in a row, before the beat stops
# A trickle is this many wake-ups in a row, each for little, and within a beat of the last.
TRICKLE_WAKE_UPS = 8
TRICKLE_BYTES = 64 * limits.KIB


class Member(Protocol):
    def take_turn(self) -> tuple[int, bool]:
        """Read; return the bytes read, and whether that emptied the queue."""

    def watch(self, watching: bool) -> None: ...


class Beat:
    """`capacity` is the bytes that a socket can queue.

    `fastest` is the highest rate of the node's links, in bytes a second, if all are declared.
    Otherwise the beat is short, since a sender that seeks its rate needs prompt reports.
    """

    def __init__(self, capacity: int, fastest: float | None, on_beat: Callable[[], None]) -> None:
        # A turn that finds more than this ends the beat, well before the queue could overflow.
        self.most_bytes = min(capacity // 4, limits.READ_BYTES * 3 // 4)
        # At 1 Gbit/s, a queue capped at 208 KiB (before Linux 6.18) takes 1.6 ms to fill.
        prompt = PROMPT_SECONDS if capacity >= limits.MIB else PROMPT_SECONDS / 2
        filling = self.most_bytes / 1.5 / fastest if fastest else 0.0
        self._longest = min(max(prompt, filling), LONGEST_SECONDS)
        self._shortest = self._seconds = min(self._longest, USUAL_SECONDS)
        self._on_beat = on_beat
        self._loop = asyncio.get_running_loop()
        self._members: list[Member] = []
        self._timer: asyncio.TimerHandle | None = None
        self._woken_at = self._due_at = 0.0
        self._small_wake_ups = self._empty_beats = 0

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
        self._small_wake_ups = self._small_wake_ups + 1 if small and gap < self._seconds else 0
        if self._small_wake_ups >= TRICKLE_WAKE_UPS and not self.running and self._members:
            self._set(running=True)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _strike(self) -> None:
        due_at, calm = self._due_at, False
        try:
            turns = [member.take_turn() for member in list(self._members)]
            calm = all(drained and spent <= self.most_bytes for spent, drained in turns)
            self._empty_beats = 0 if any(spent for spent, _ in turns) else self._empty_beats + 1
        finally:
            self._set(running=calm and self._empty_beats < EMPTY_BEATS and bool(self._members))
            self._on_beat()
        busy = time.perf_counter() - due_at > BUSY_SHARE * self._seconds
        seconds = self._seconds * (1.1 if busy else 0.95)
        self._seconds = min(max(seconds, self._shortest), self._longest)

    def _set(self, running: bool) -> None:
        if running != self.running:
            self._empty_beats = 0
            for member in self._members:
                member.watch(not running)
        self._timer, self._small_wake_ups = None, 0
        if running:
            self._due_at = time.perf_counter() + self._seconds
            self._timer = self._loop.call_later(self._seconds, self._strike)
