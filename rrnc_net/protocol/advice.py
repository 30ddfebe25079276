"""What recent generations took at a sink, as advice on the next ones.

Too small a first stage costs a round trip, and too large a one costs capacity. So the advice is
enough for most of the recent generations, and not for the worst.
"""

from collections import deque

from rrnc_net.protocol.machine import NEVER

_SAMPLES = 16
_OUTLIERS = 2
_UNEASE = 2.0


class _Recent:
    def __init__(self, first: int) -> None:
        self._samples = deque([first] * _SAMPLES, maxlen=_SAMPLES)

    def add(self, sample: int) -> None:
        self._samples.append(sample)

    @property
    def usual(self) -> int:
        return sorted(self._samples)[-1 - _OUTLIERS]


class Advice:
    def __init__(self, generation_size: int) -> None:
        self._generation_size = generation_size
        self.stage_size = _Recent(generation_size)
        self.points = _Recent(1)
        self._troubled_at = -NEVER

    def packets_for(self, sent: int, useful: int) -> int:
        """What a generation takes, if `sent` packets gave `useful` rows of it."""
        return round(sent * self._generation_size / max(useful, self._generation_size / 8))

    def trouble(self, now: float) -> None:
        self._troubled_at = now

    def calm(self, now: float) -> bool:
        roomy = self.stage_size.usual > self._generation_size + 1
        return not roomy and now - self._troubled_at > _UNEASE
