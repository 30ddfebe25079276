"""What a link can deliver, for the source's plans.

Packets that left back to back, or stood in a queue, arrive at the link's rate or slower. So those
stretches of time are added up. A new link is measured by trains of filler packets, each longer than
the last, until one takes long enough to time.
"""

from collections import deque
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.protocol.machine import NEVER

_QUEUED_SECONDS = 0.015  # of delay beyond the least; less may be the polling at both ends
_SETTLING_SECONDS = 0.3  # into a spell, the congestion controller may be what holds a link back
_SAMPLE_SECONDS, _SAMPLE_PACKETS, _MAX_SAMPLE_SECONDS = 0.25, 16, 1.0
_JUMP_GAIN = 1.3  # a sample further off than this is a change, and not noise
_SMOOTHING_GAIN = 0.3
# A link that is nearly full by its estimate, and never shows it, must be faster.
_STALE_SECONDS, _LOADED_SHARE, _GROWTH_GAIN = 1.0, 0.85, 1.25

_FIRST_TRAIN_BYTES = 1200  # 0.3 s of the slowest link
_TRAIN_GAIN = 5
_TRAIN_SECONDS = 0.08  # that a train should take; half of it is enough
_TRAIN_PACKETS, _MAX_TRAIN_PACKETS = 4, 256
_TRAIN_TIMEOUT_SECONDS = 0.15  # after its latest report, beyond the round trip
_TRAIN_TRIES = 2  # of one length; chance alone cuts few short
_TICK_SECONDS = 0.002  # the least that a train is taken to have lasted


class _Sent(NamedTuple):
    last: int  # sequence number
    at: float
    frame: int
    total: int  # bytes, up to and with this one
    spell: float  # since when the sender had not run dry; for a train, minus its number


@dataclass(slots=True)
class _Sample:
    size: float = 0.0
    seconds: float = 0.0
    packets: int = 0

    @property
    def full(self) -> bool:
        enough = self.packets >= _SAMPLE_PACKETS
        return self.seconds >= (_SAMPLE_SECONDS if enough else _MAX_SAMPLE_SECONDS)

    @property
    def rate(self) -> float:
        return self.size / max(self.seconds, _TICK_SECONDS)


class CapacityEstimator:
    """`rate` is in bytes of frames a second, after loss; 0 until it is known."""

    def __init__(self, ceiling: float) -> None:
        self._ceiling = ceiling
        self.rate = ceiling if ceiling < inf else 0.0
        self._log: deque[_Sent] = deque(maxlen=limits.BURSTS_IN_FLIGHT)
        self._total, self._spell, self._least_rtt = 0, NEVER, inf
        self._acked: tuple[_Sent, float] | None = None  # the latest packet, and when it was
        self._sample, self._floor = _Sample(), _Sample()  # the link's rate, and a lower bound
        self._latest = inf  # the last sample's rate
        self._checked_at, self._checked_total = -NEVER, 0
        self._train, self._train_bytes, self._train_end, self._tries = _Sample(), 0, -1, 0
        self.train_at = NEVER  # when `next_train` is due

    def measure(self, now: float) -> None:
        if self.train_at == NEVER:
            self.train_at, self._train_bytes, self._tries = now, 0, 0

    def next_train(self, now: float, first: int, frame: int, rtt: float) -> tuple[int, int] | None:
        """The count and frame size of the fillers to send at once, unless the measuring is over."""
        size, train, most = self._train_bytes, self._train, _MAX_TRAIN_PACKETS * frame
        if size:
            cut_short = self._acked is None or self._acked[0].last < self._train_end - 2
            self._tries += cut_short
            if train.seconds >= _TRAIN_SECONDS / 2 or self._tries >= _TRAIN_TRIES or size >= most:
                self.rate, self.train_at = min(train.rate, self._ceiling) or self.rate, NEVER
                return None
            aim = train.rate * _TRAIN_SECONDS if train.seconds > _QUEUED_SECONDS else inf
            size = size if cut_short else int(min(_TRAIN_GAIN * size, max(aim, 2 * size), most))
        self._train, self._train_bytes = _Sample(), size or _FIRST_TRAIN_BYTES
        count = max(_TRAIN_PACKETS, -(-self._train_bytes // frame))
        self._train_end, frame = first + count - 1, self._train_bytes // count
        self.train_at = now + 2 * (rtt + _TRAIN_TIMEOUT_SECONDS)
        self._spell = -first - 1
        self.on_sent(now, self._train_end, count, frame)
        self.on_idle()
        return count, frame

    def on_sent(self, now: float, last: int, count: int, frame: int) -> None:
        self._total, self._spell = self._total + count * frame, min(self._spell, now)
        self._log.append(_Sent(last, now, frame, self._total, self._spell))

    def on_idle(self) -> None:
        self._spell = NEVER

    def on_report(
        self, now: float, acked_at: float, highest: int, missing: int, rtt: float
    ) -> None:
        """`acked_at` leaves out the receiver's delay, and `rtt` is the link's least."""
        log = self._log
        while log and log[0].last < highest:
            log.popleft()
        if not log:
            return
        last, sent_at, frame, total, spell = log[0]
        acked = _Sent(highest, sent_at, frame, total - (last - highest) * frame, spell)
        self._least_rtt = min(self._least_rtt, acked_at - sent_at)
        rtt = max(rtt, self._least_rtt)  # the link's own is a guess until it has carried data
        if self._acked and (sample := self._sample_for(acked, *self._acked, rtt)):
            before, before_at = self._acked
            count = highest - before.last
            lost = (missing & (1 << min(count, limits.REPORT_PACKETS)) - 1).bit_count()
            sample.size += (acked.total - before.total) * (1 - lost / count)
            sample.seconds += acked_at - before_at
            sample.packets += count
        self._acked = acked, acked_at
        if self.train_at != NEVER:
            self.train_at = now if highest >= self._train_end else now + _TRAIN_TIMEOUT_SECONDS
        else:
            self._update(now, acked.total)

    def _sample_for(
        self, acked: _Sent, before: _Sent, before_at: float, rtt: float
    ) -> _Sample | None:
        """The sample that the time between these two reports belongs to."""
        queued = before_at - acked.at - rtt > _QUEUED_SECONDS
        if not (queued or before.spell == acked.spell):
            return None
        if self.train_at != NEVER:
            return self._train if queued or acked.spell < 0 else None
        return self._sample if queued or acked.at > acked.spell + _SETTLING_SECONDS else self._floor

    def _update(self, now: float, total: int) -> None:
        rate = self.rate
        if self._floor.full:
            rate, self._floor = max(rate, self._floor.rate), _Sample()
        if self._sample.full:
            latest, self._sample = self._sample.rate, _Sample()
            # One sample that is far too low may be a host's stall.
            rate = latest if latest > rate / _JUMP_GAIN else max(latest, min(rate, self._latest))
            self._latest = latest
            self._checked_at, self._checked_total = now, total
        if self.rate / _JUMP_GAIN < rate < self.rate * _JUMP_GAIN:
            rate = self.rate + _SMOOTHING_GAIN * (rate - self.rate)
        if (seconds := now - self._checked_at) > _STALE_SECONDS:
            if total - self._checked_total > _LOADED_SHARE * rate * seconds:
                rate *= _GROWTH_GAIN
            self._checked_at, self._checked_total = now, total
        self.rate = min(rate, self._ceiling)
