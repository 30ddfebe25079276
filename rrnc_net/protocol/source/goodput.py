"""How fast one sink gains rank, in bytes of the stream. Unlike its output, that has no bursts."""

from math import exp, inf

from rrnc_net.protocol.machine import NEVER

_MIN_AVERAGING_SECONDS = 0.25  # ACKs come in clumps, 40 ms apart
# Once stages are this stretched, links are being trimmed, and a steady figure matters more than a
# prompt one. It then spans some generations, and not a round trip.
_STEADY_STRETCH, _STEADY_GENERATIONS = 1.75, 8


class GoodputEstimator:
    def __init__(self, planned: float) -> None:
        self._seconds, self.rate = 0.0, planned if planned < inf else 0.0
        self._noted_at = -NEVER

    def note(self, now: float, part: float, length: int, rtt: float, stretch: float) -> None:
        """The sink has gained this part of a generation of this length."""
        # A long gap shows an idle source or an outage. Before the first sample, most is delay.
        gap = min(now - self._noted_at, 2 * rtt) if self._noted_at > -NEVER else rtt / 3
        if stretch < _STEADY_STRETCH:
            fading = gap / max(rtt, _MIN_AVERAGING_SECONDS)
        else:
            fading = min(part / _STEADY_GENERATIONS, gap / _MIN_AVERAGING_SECONDS)
        earlier = self._seconds * exp(-fading)
        self._seconds, self._noted_at = earlier + gap, now
        if self._seconds:
            self.rate = (self.rate * earlier + part * length) / self._seconds
