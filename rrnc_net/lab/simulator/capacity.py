"""How many bytes a link can carry over time: at a steady rate, or by a trace."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from math import ceil

TRACE_STEP_SECONDS = 0.1


class Steady:
    def __init__(self, bits_per_second: float) -> None:
        self.mean = bits_per_second / 8  # bytes a second

    def bytes_by(self, time: float) -> float:
        return time * self.mean

    def departures(self, start: float, size: int, count: int) -> list[float]:
        """When each of `count` frames has left, if the first begins at `start`."""
        each = size / self.mean
        return [start + each * number for number in range(1, count + 1)]


class Traced:
    """`trace` has the kbit/s of each step from time 0 on, and repeats."""

    def __init__(self, trace: Sequence[float]) -> None:
        self._steps = [kbit * 1000 / 8 * TRACE_STEP_SECONDS for kbit in trace]
        self._before = list(accumulate(self._steps, initial=0.0))
        self._lap = self._before[-1]
        self.mean = self._lap / (len(trace) * TRACE_STEP_SECONDS)

    def bytes_by(self, time: float) -> float:
        steps, part = divmod(time / TRACE_STEP_SECONDS, 1)
        laps, step = divmod(int(steps), len(self._steps))
        return laps * self._lap + self._before[step] + part * self._steps[step]

    def departures(self, start: float, size: int, count: int) -> list[float]:
        done = self.bytes_by(start)
        return [self._time_of(done + size * number) for number in range(1, count + 1)]

    def _time_of(self, position: float) -> float:
        """The first moment by which so many bytes have left."""
        laps = ceil(position / self._lap) - 1
        rest = min(max(position - laps * self._lap, 1e-9), self._lap)  # against rounding
        step = bisect_left(self._before, rest) - 1
        part = (rest - self._before[step]) / self._steps[step]
        return (laps * len(self._steps) + step + part) * TRACE_STEP_SECONDS
