"""A link's least round trip, measured afresh now and then with its own queue drained (ProbeRTT).

What queue remains then is other flows'. It counts as part of the path, so the link's window grows
with it, and the link keeps its share beside TCP.
"""

from math import inf

from rrnc_net.protocol.congestion.rtt import RttEstimator

INITIAL_RTT_SECONDS = 0.025  # a continent's; a guess that is too low only slows the first round
_PROBE_INTERVAL_SECONDS = 2.0  # soon enough to notice the queue of a TCP flow that has joined
_PROBE_INTERVAL_RTTS = 25  # a probe idles the link for half an RTT, so this costs 2%
_MAX_RISE_SECONDS = 0.1  # in one probe, or a radio's outage would pass for distance


class MinRtt:
    def __init__(self, rtt: RttEstimator) -> None:
        self._rtt = rtt
        self.seconds = INITIAL_RTT_SECONDS
        self.probing = False
        self._probe_at = inf  # until the first sample
        self._probe_sent_at = inf
        self._last_probe = inf, inf  # when its first and last packets were sent

    def on_sent(self, now: float) -> None:
        if self.probing:
            self._probe_sent_at = min(self._probe_sent_at, now)
            self._last_probe = self._probe_sent_at, now

    def was_probing(self, sent_at: float) -> bool:
        return self._last_probe[0] <= sent_at <= self._last_probe[1]

    def on_sample(self, now: float, sent_at: float, rtt: float, may_queue: bool) -> None:
        if self._probe_at == inf:
            self._restart(now, rtt)
        elif sent_at >= self._probe_sent_at:
            self._restart(now, min(rtt, 2 * self.seconds + _MAX_RISE_SECONDS))
        else:
            self.seconds = min(self.seconds, rtt)
            self.probing |= may_queue and now >= self._probe_at

    def doubt(self) -> None:
        """Probe at the next sample."""
        if self._probe_at < inf:
            self._probe_at = 0.0

    def _restart(self, now: float, seconds: float) -> None:
        self.seconds, self.probing, self._probe_sent_at = seconds, False, inf
        interval = max(_PROBE_INTERVAL_SECONDS, _PROBE_INTERVAL_RTTS * self._rtt.min_rtt)
        self._probe_at = now + interval
