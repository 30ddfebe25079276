"""What recent generations took at a sink, as feedback for sizing the next ones.

Too small a first stage costs a round trip, and too large a one costs capacity. So the feedback is
enough for half of the recent generations, and for those that took only a little more.

Clean packets alone may decode a generation and yet waste capacity, if the dirty ones are mixtures.
Only more points can show that, so now and then the feedback asks for them.

Counts are scaled to a generation of the full size.
"""

from collections import deque
from statistics import median_high

from rrnc_net import limits
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.wire import stage_limit

_SAMPLE_GENERATIONS = 16  # enough to see a shortfall that comes once in ten
_LATEST_GENERATIONS = 5  # the fewest whose median is not moved by a short stall
_STARTING_GENERATIONS = 4  # are sent before the nodes have learnt how long to wait for each path
_CHEAP_GAIN = 1.04  # a second stage wastes about this much, so a first may as well
_PROBING_GAIN = 0.02  # of the redundant share, forgotten whenever one stage suffices
_RECOVERY_SECONDS = 2.0  # without pollution or a loss, until the network counts as healthy
# Extra points are asked for in one generation of 16, in runs that outlast the samples' outliers.
_WEIGHING_PERIOD_GENERATIONS = 192
_WEIGHED_GENERATIONS = 12


class Feedback:
    def __init__(self, generation_size: int) -> None:
        self._generation_size = self.stage_size = generation_size
        self._stage_sizes = {-1: float(generation_size)}  # that each generation would have needed
        self._redundant_share = 0.0
        self._points = deque([1], maxlen=_LATEST_GENERATIONS)
        self._unweighed = self._points_to_weigh = 0
        self._healthy_at = -NEVER

    @property
    def points_wanted(self) -> int:
        """A further point costs a round trip, and one too many only 1.2% of the data."""
        return max(*self._points, self._points_to_weigh)

    def decoded(self, points_used: int, points_to_weigh: int) -> None:
        self._points.append(points_used)
        due = self._unweighed % _WEIGHING_PERIOD_GENERATIONS < _WEIGHED_GENERATIONS
        self._points_to_weigh = points_to_weigh if due else 0
        self._unweighed += bool(points_to_weigh)

    def fell_short(self, generation: int, sent: float, rank: float, redundant: float) -> None:
        """Stages of `sent` packets gave this rank, and so many packets that added nothing."""
        self._redundant_share += (redundant / max(1, rank + redundant) - self._redundant_share) / 2
        self._sample(generation, sent, rank)

    def sufficed(self, generation: int, sent: float, packets: float) -> None:
        """Past full rank, a packet that would have helped looks like any other. So estimate."""
        self._redundant_share *= 1 - _PROBING_GAIN
        rank = max(self._generation_size, packets * (1 - self._redundant_share))
        self._sample(generation, sent, rank)

    def late(self, generation: int) -> None:
        """More of this generation's first stage has come. If it fell short, that was no loss."""
        if generation < _STARTING_GENERATIONS and generation in self._stage_sizes:
            self._stage_sizes[generation] = self._generation_size
            self._choose_size()

    def _sample(self, generation: int, sent: float, rank: float) -> None:
        size, samples = self._generation_size, self._stage_sizes
        samples[generation] = min(sent * size / max(rank, size / 8), stage_limit(size))
        limits.evict_oldest(samples, _SAMPLE_GENERATIONS)
        self._choose_size()

    def _choose_size(self) -> None:
        samples = list(self._stage_sizes.values())
        usual = median_high(samples[-_LATEST_GENERATIONS:])
        self.stage_size = round(max(one for one in samples if one <= _CHEAP_GAIN * usual))

    def trouble(self, now: float) -> None:
        self._healthy_at = now + _RECOVERY_SECONDS

    def healthy(self, now: float) -> bool:
        return now > self._healthy_at
