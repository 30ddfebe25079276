"""The round-trip time of a link, or of a stage from the source to a sink (RFC 9002, section 5)."""

from math import inf


class RttEstimator:
    """All in seconds. `initial` stands until the first sample."""

    def __init__(self, initial: float) -> None:
        self.smoothed, self.rttvar, self.min_rtt = initial, initial / 2, inf

    def update(self, sample: float) -> None:
        if self.min_rtt == inf:
            self.smoothed, self.rttvar = sample, sample / 2
        self.min_rtt = min(self.min_rtt, sample)
        self.rttvar += (abs(sample - self.smoothed) - self.rttvar) / 4
        self.smoothed += (sample - self.smoothed) / 8
