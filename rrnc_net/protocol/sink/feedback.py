"""What recent generations took at a sink, as feedback for sizing the next ones.

Too small a first stage costs a round trip, and too large a one costs capacity. So the feedback is
enough for most of the recent generations, and not for the worst.

Clean packets alone may decode a generation and yet waste capacity, if the dirty ones are mixtures.
Only more points can show that, so now and then the feedback asks for them.
"""

from collections import deque

from rrnc_net.protocol.machine import NEVER

# Stages are sized for all but two of the last 16 generations, so about one in six needs a second.
_SAMPLE_GENERATIONS = 16
_OUTLIER_GENERATIONS = 2
_RECOVERY_SECONDS = 2.0  # without pollution or a lost hash, before the network counts as healthy
# Extra points are asked for in one generation of 16, in runs that outlast the samples' outliers.
_WEIGHING_PERIOD_GENERATIONS = 192
_WEIGHED_GENERATIONS = 12


class _Recent:
    def __init__(self, first: int) -> None:
        self._samples = deque([first] * _SAMPLE_GENERATIONS, maxlen=_SAMPLE_GENERATIONS)

    def add(self, sample: int) -> None:
        self._samples.append(sample)

    @property
    def usual(self) -> int:
        samples = list(self._samples)
        latest = max(
            samples[-1 - _OUTLIER_GENERATIONS :]
        )  # so that a bad spell is not paid for long after
        return min(sorted(samples)[-1 - _OUTLIER_GENERATIONS], latest + 1 + latest // 16)


class Feedback:
    def __init__(self, generation_size: int) -> None:
        self._generation_size = generation_size
        self.stage_size = _Recent(generation_size)
        self.points = _Recent(1)
        self._troubled_at = -NEVER
        self._unweighed = self._points_to_weigh = 0

    @property
    def points_wanted(self) -> int:
        return max(self.points.usual, self._points_to_weigh)

    def decoded(self, points_used: int, points_to_weigh: int) -> None:
        self.points.add(points_used)
        due = self._unweighed % _WEIGHING_PERIOD_GENERATIONS < _WEIGHED_GENERATIONS
        self._points_to_weigh = points_to_weigh if due else 0
        self._unweighed += bool(points_to_weigh)

    def packets_for(self, sent: int, useful: int) -> int:
        """What a generation takes, if `sent` packets gave `useful` rows of it."""
        return round(sent * self._generation_size / max(useful, self._generation_size / 8))

    def trouble(self, now: float) -> None:
        self._troubled_at = now

    def healthy(self, now: float) -> bool:
        stretched = self.stage_size.usual > self._generation_size + 1
        return not stretched and now - self._troubled_at > _RECOVERY_SECONDS
