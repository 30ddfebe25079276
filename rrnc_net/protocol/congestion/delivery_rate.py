"""A controller that follows the delivery rate and the least round trip, as BBR does.

Loss by itself lowers nothing. The window is a small multiple of the bandwidth-delay product, and
is drained now and then to probe the RTT. What queue remains then is other flows', so the window
grows with it, and the link keeps its share beside TCP. A declared rate is a ceiling and the
starting point. If the link then loses most of what is sent, it is overdriven: slower than declared.
"""

from collections import deque
from math import inf

from rrnc_net.protocol.congestion.controller import Profile
from rrnc_net.protocol.congestion.rtt import RttEstimator

_INITIAL_BYTES_PER_SECOND = 2.5e6
_INITIAL_RTT_SECONDS = 0.025
_MIN_BYTES_PER_SECOND = 16e3
_MIN_WINDOW_FRAMES = 10  # RFC 9002's initial window
_MIN_ROUND_SECONDS = 0.020  # a shorter sample is mostly the noise of polling
_RATE_FILTER_ROUNDS = 10  # as in BBR version 1
_PROBE_RTT_INTERVAL_SECONDS = 2.0
_PROBE_RTT_FRAMES = 4  # BBR's MinPipeCwnd
_MAX_RTTVAR_SECONDS = 0.050  # a starved CPU reports unevenly, but a liar should gain little

_OVERDRIVEN_LOSS_SHARE = 0.45  # more than any link that is worth using loses by chance
_OVERDRIVEN_SAMPLE_FRAMES = 40  # so that 20% loss passes for that under once in 1,000 samples
_OVERDRIVEN_SLACK_SECONDS = 0.015


class DeliveryRateController:
    def __init__(
        self, profile: Profile, declared_bits: int | None, frame_bytes: int, rtt: RttEstimator
    ) -> None:
        self._profile, self._frame, self._rtt = profile, frame_bytes, rtt
        self._ceiling = declared_bits / 8 if declared_bits else inf
        self.rate = self._ceiling if declared_bits else _INITIAL_BYTES_PER_SECOND
        self._rates = deque([self.rate], maxlen=_RATE_FILTER_ROUNDS)
        self._min_rtt = _INITIAL_RTT_SECONDS  # since the last probe
        self._probe_rtt_at = inf  # until the first sample
        self._probing_rtt = False
        self._probing_since: float | None = None
        self._round_start, self._round_bytes = 0.0, 0
        self._round_app_limited = self._app_limited = True
        self._sample_bytes = self._sample_lost = 0
        self._overdriven = False

    def pacing_rate(self) -> float:
        return min(self._profile.pacing_gain * self.rate, self._ceiling)

    def window(self, receive_window: int) -> float:
        bdp = self.rate * self._min_rtt
        if self._probing_rtt:
            return max(bdp / 2, _PROBE_RTT_FRAMES * self._frame)
        slack = _OVERDRIVEN_SLACK_SECONDS if self._overdriven else self._profile.slack_seconds
        if self._ceiling != inf and not self._overdriven:
            slack += 4 * min(self._rtt.rttvar, _MAX_RTTVAR_SECONDS)
        queue = min(self.rate * slack + _MIN_WINDOW_FRAMES * self._frame, receive_window)
        return self._profile.window_gain * bdp + max(queue, self._frame)

    def on_sent(self, now: float) -> None:
        if self._probing_rtt and self._probing_since is None:
            self._probing_since = now

    def on_app_limited(self, limited: bool) -> None:
        self._app_limited = limited
        self._round_app_limited |= limited

    def on_acked(self, now: float, size: int, delivered: int) -> None:
        self._round_bytes += delivered
        self._sample_bytes += size
        self._sample_lost += size - delivered
        elapsed = now - self._round_start
        if elapsed < max(_MIN_ROUND_SECONDS, self._rtt.smoothed):
            return
        rate = self._round_bytes / elapsed
        if self._becomes_overdriven():
            self._rates.clear()
        if rate > self.rate or not self._round_app_limited or not self._rates:
            self._rates.append(rate)
            self.rate = min(max(*self._rates, _MIN_BYTES_PER_SECOND), self._ceiling)
        self._round_start, self._round_bytes = now, 0
        self._round_app_limited = self._app_limited or self._probing_rtt

    def on_rtt_sample(self, now: float, sent_at: float, rtt: float) -> None:
        self._min_rtt = min(self._min_rtt, rtt)
        probed = self._probing_since is not None and sent_at >= self._probing_since
        if probed or self._probe_rtt_at == inf:
            self._min_rtt, self._probe_rtt_at = rtt, now + _PROBE_RTT_INTERVAL_SECONDS
            self._probing_rtt, self._probing_since = False, None
        elif (
            now >= self._probe_rtt_at
            and self._profile.window_gain
            and self.rate < self._ceiling / 2
        ):
            self._probing_rtt = self._round_app_limited = True  # near a ceiling there is no queue

    def _becomes_overdriven(self) -> bool:
        if self._sample_bytes < _OVERDRIVEN_SAMPLE_FRAMES * self._frame or self._ceiling == inf:
            return False
        heavy = self._sample_lost > _OVERDRIVEN_LOSS_SHARE * self._sample_bytes
        self._sample_bytes = self._sample_lost = 0
        news = heavy and not self._overdriven
        self._overdriven = heavy or (self._overdriven and self.rate < 0.75 * self._ceiling)
        return news
