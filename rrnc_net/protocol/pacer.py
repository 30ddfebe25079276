"""How fast one link may send.

The rate is the best that the link has delivered lately; loss by itself lowers nothing. The window
is a small multiple of that rate times the least round trip. Every so often the window is drained to
measure that round trip again. What remains then is other flows' queue, so the window grows with it
and the link keeps its share beside TCP. A declared rate is a ceiling and the starting point, and
near it there is no queue to drain. If the link then loses most of what is sent, it is slower than
declared, and the window is cut at once.
"""

from collections import deque
from typing import NamedTuple

from rrnc_net.protocol.machine import NEVER


class Temper(NamedTuple):
    pace_gain: float
    window_gain: float
    slack: float  # seconds of traffic allowed beyond the window, for late reports and busy CPUs
    quantum: float  # seconds of traffic in one burst
    report_delay: float  # at the receiver


# A sender that has to find its rate needs a short queue and prompt reports.
UNDECLARED = Temper(pace_gain=2.0, window_gain=1.5, slack=0.005, quantum=0.002, report_delay=0.002)
# Under a declared ceiling no queue builds, so the window can be generous.
DECLARED = Temper(pace_gain=4.0, window_gain=2.0, slack=0.100, quantum=0.005, report_delay=0.010)
# Within a host the only queue is the receiver's socket, and large batches cost the least CPU.
LOCAL = Temper(pace_gain=100.0, window_gain=0.0, slack=1.0, quantum=0.020, report_delay=0.010)

_MOST_JITTER = 0.200
_OVERDRIVEN_SLACK = 0.015
_OVERDRIVEN_LOSS = 0.45
_OVERDRIVEN_FRAMES = 40  # to judge by

_FIRST_RATE = 2.5e6
_LEAST_RATE = 16e3
_FIRST_ROUND_TRIP = 0.025
_FIRST_ROOM = 96 * 1024
_LEAST_WINDOW_FRAMES = 10
_DRAINED_FRAMES = 4
_ROUND = 0.020
_ROUNDS_KEPT = 10
_DRAIN_INTERVAL = 2.0
_CATCH_UP = 0.035  # a late timer is made up for, to this extent


class Pacer:
    """Sizes are in bytes of whole Ethernet frames, and rates in bytes a second."""

    def __init__(self, temper: Temper, declared_bits: int | None, frame: int) -> None:
        self.temper = temper
        self._ceiling = declared_bits / 8 if declared_bits else NEVER
        self._frame = frame
        self.rate = self._ceiling if declared_bits else _FIRST_RATE
        self.in_flight = 0
        self.room = _FIRST_ROOM
        self.round_trip = self._jitter = 0.0  # an early probe costs less than a late repair
        self._least_trip = _FIRST_ROUND_TRIP
        self._drain_at = NEVER  # until the first round trip is measured
        self._drained_since: float | None = None
        self._draining = False
        self._rates = deque([self.rate], maxlen=_ROUNDS_KEPT)
        self._round_start = 0.0
        self._round_bytes = 0
        self._judged_bytes = self._judged_lost = 0
        self._overdriven = False
        self._round_idle = self._idle = True
        self._paid_until = 0.0

    @property
    def patience(self) -> float:
        """How long a report may take, apart from the receiver's own delay."""
        return self.round_trip + 4 * self._jitter + 0.002

    def allowance(self, now: float, length: int) -> int:
        """How many frames of this length may go now. If none, ask again at `next_send`."""
        pace = self._pace()
        burst = max(pace * self.temper.quantum, 2 * self._frame)
        early = burst / pace if self._idle else burst / pace + _CATCH_UP
        self._paid_until = max(self._paid_until, now - early)
        self._idle = False
        if self._paid_until > now:
            return 0
        budget = min((now - self._paid_until) * pace + burst, self._window() - self.in_flight)
        return max(1, int(budget // length)) if budget > 0 else 0

    def next_send(self) -> float:
        return self._paid_until if self.in_flight < self._window() else NEVER

    def sent(self, now: float, size: int) -> None:
        if self._draining and self._drained_since is None:
            self._drained_since = now
        self.in_flight += size
        self._paid_until += size / self._pace()

    def idle(self) -> None:
        """There is nothing to send, so this round's delivery understates the link."""
        self._round_idle = self._idle = True

    def settled(self, now: float, size: int, delivered: int) -> None:
        """`size` bytes have left the link, and `delivered` of them arrived."""
        self.in_flight -= size
        self._round_bytes += delivered
        self._judged_bytes += size
        self._judged_lost += size - delivered
        elapsed = now - self._round_start
        if elapsed < max(_ROUND, self.round_trip):
            return
        rate = self._round_bytes / elapsed
        if self._judge_loss():
            self._rates.clear()
        if rate > self.rate or not self._round_idle or not self._rates:
            self._rates.append(rate)
            self.rate = min(max(*self._rates, _LEAST_RATE), self._ceiling)
        self._round_start, self._round_bytes = now, 0
        self._round_idle = self._idle or self._draining

    def timed(self, now: float, sent_at: float, trip: float) -> None:
        """A packet sent at `sent_at` took `trip` to be reported."""
        first = self._drain_at == NEVER
        if first:
            self.round_trip, self._jitter = trip, trip / 2
        self._jitter += (abs(trip - self.round_trip) - self._jitter) / 4
        self.round_trip += (trip - self.round_trip) / 8
        self._least_trip = min(self._least_trip, trip)
        if first or (self._drained_since is not None and sent_at >= self._drained_since):
            self._least_trip, self._drain_at = trip, now + _DRAIN_INTERVAL
            self._draining, self._drained_since = False, None
        elif now >= self._drain_at and self.temper.window_gain and self.rate < self._ceiling / 2:
            self._draining = self._round_idle = True

    def _judge_loss(self) -> bool:
        """Whether the link has just turned out to be slower than declared."""
        if self._judged_bytes < _OVERDRIVEN_FRAMES * self._frame or self._ceiling == NEVER:
            return False
        heavy = self._judged_lost > _OVERDRIVEN_LOSS * self._judged_bytes
        self._judged_bytes = self._judged_lost = 0
        news = heavy and not self._overdriven
        self._overdriven = heavy or (self._overdriven and self.rate < 0.75 * self._ceiling)
        return news

    def _pace(self) -> float:
        return min(self.temper.pace_gain * self.rate, self._ceiling)

    def _window(self) -> float:
        path = self.rate * self._least_trip
        if self._draining:
            return max(path / 2, _DRAINED_FRAMES * self._frame)
        slack = _OVERDRIVEN_SLACK if self._overdriven else self.temper.slack
        if self._ceiling != NEVER and not self._overdriven:  # a starved CPU reports unevenly
            slack += min(4 * self._jitter, _MOST_JITTER)
        queue = min(self.rate * slack + _LEAST_WINDOW_FRAMES * self._frame, self.room)
        return self.temper.window_gain * path + max(queue, self._frame)
