"""A controller that follows the delivery rate and the least round trip, as BBR does.

Loss by itself lowers nothing. The window is the bandwidth-delay product and a short queue. A
declared rate is a ceiling and the starting point. If the link then loses most of what is sent, it
is overdriven: slower than declared.
"""

from collections import deque
from math import inf

from rrnc_net.protocol.congestion.controller import Profile
from rrnc_net.protocol.congestion.loss import LossEstimator
from rrnc_net.protocol.congestion.min_rtt import INITIAL_RTT_SECONDS, MinRtt
from rrnc_net.protocol.congestion.rtt import RttEstimator

_INITIAL_WINDOW_FRAMES = 10  # RFC 9002, section 7.2
_MIN_BYTES_PER_SECOND = 1e3  # a quarter of the slowest link that is supported
_PROBE_RTT_FRAMES = 2  # on a slow link, more would count as part of the least RTT

# A round gives one sample of the rate, and lasts a round trip, within these bounds. A shorter one
# is mostly the noise of polling, and a longer one lags.
_MIN_ROUND_SECONDS, _MAX_ROUND_SECONDS, _MIN_ROUND_FRAMES = 0.020, 0.100, 20
_FILTER_RTTS = 10  # the rate is the best of so long, as in BBR version 1
_QUEUED_FILTER_RTTS = 1.5  # behind a standing queue, each sample shows the true rate

_STARTUP_GAIN = 3.0  # about BBR's 2/ln 2
_PROBING_GAIN, _STARTUP_RTTS = 1.25, 3  # BBR's; startup ends after so long with less growth

# Beyond the profile's slack, so that a lost packet or report leaves the link busy.
# On a slow link each frame is a long wait, which every hop adds to the round trip.
_MIN_SLACK_FRAMES, _MAX_SLACK_FRAMES, _SLACK_FRAMES_SECONDS = 2, 10, 0.012
_CLUMP_GAIN = 0.125  # as for the RTT
_LOSS_SLACK_SECONDS = 0.060  # times the loss; at 25%, enough for three lost reports in a row
_MAX_STANDING_QUEUE_SECONDS = 0.025  # from the window's gain; half of a common router's buffer
_FOREIGN_QUEUE_WEIGHT = 2  # in slack; measured to split a link evenly with CUBIC, and 2:1 with BBR
_MAX_RTTVAR_SECONDS = 0.050  # a starved CPU reports unevenly, but a liar should gain little
_PROBED_LOSS_WEIGHT = 20  # a probe's few packets are the only ones sure to meet no queue of ours
_OVERFLOW_LOSS_SHARE = 0.15  # beyond chance; shows a queue that is too short to show as delay
_LOADED_RTTS = 2  # after a queue was seen, until all that it dropped has been reported
_MAX_RANDOM_LOSS_SHARE = 0.4  # that the window makes up for; a full buffer can pass for more

_OVERDRIVEN_LOSS_SHARE = 0.45  # more than any link that is worth using loses by chance
_OVERDRIVEN_SAMPLE_FRAMES = 40  # so that 20% loss passes for that under once in 1,000 samples
_OVERDRIVEN_SLACK_SECONDS = 0.015  # two polling intervals of a declared link


class DeliveryRateController:
    def __init__(
        self, profile: Profile, declared_bits: int | None, frame_bytes: int, rtt: RttEstimator
    ) -> None:
        self._profile, self._frame, self._rtt = profile, frame_bytes, rtt
        self._min_rtt = MinRtt(rtt)
        self._ceiling = declared_bits / 8 if declared_bits else inf
        self._initial_window = _INITIAL_WINDOW_FRAMES * frame_bytes
        self.rate = self._ceiling if declared_bits else self._initial_window / _MAX_ROUND_SECONDS
        self._seeking = not declared_bits and bool(profile.window_gain)  # it has a rate to find
        self._guessing = self._starting = self._seeking  # it guesses until its window has filled
        self._samples: deque[tuple[float, float]] = deque()  # falling rates, and when each was
        self._clock_rtts = 0.0  # of the samples; it stands still while the link is idle
        self._grown_to = self._grown_at = 0.0
        self._round_start, self._round_bytes, self._round_lost = 0.0, 0, 0
        self._round_app_limited = self._app_limited = True
        self._round_queued = self._standing_queue = False  # whether all of a round met our queue
        self._loaded_until = -inf  # until then, losses may be those of anybody's queue
        self._undoubted_rate = 0.0
        self.random_loss = LossEstimator()  # of packets that met no queue
        self._sample_bytes = self._sample_lost = 0
        self._overdriven = False
        self._acked_at, self._acked_bytes = -inf, 0  # by the latest report
        self._clump_bytes = 0.0  # by the usual one

    @property
    def min_rtt(self) -> float:
        return self._min_rtt.seconds

    def pacing_rate(self) -> float:
        if self._guessing:
            return _STARTUP_GAIN * self._initial_window / INITIAL_RTT_SECONDS
        rate = (_STARTUP_GAIN if self._starting else self._profile.pacing_gain) * self.rate
        if self._seeking and self._min_rtt.seconds:  # spread the window (RFC 9002, section 7.7)
            return min(rate, self._window_bytes(inf) / self._min_rtt.seconds)
        return min(rate, self._ceiling)

    def window(self, receive_window: int) -> float:
        if self._guessing:
            return min(self._initial_window, max(receive_window, self._frame))
        if self._min_rtt.probing:
            return max(self.rate * self._min_rtt.seconds / 2, _PROBE_RTT_FRAMES * self._frame)
        return self._window_bytes(receive_window)

    def on_sent(self, now: float, frame_bytes: int | None) -> None:
        self._frame = frame_bytes or self._frame
        self._min_rtt.on_sent(now)

    def on_measured(self, rate: float) -> None:
        if rate and self._guessing:
            self._take_sample(rate, 0.0)
            self._starting = False

    def on_app_limited(self, limited: bool) -> None:
        self._app_limited = limited
        self._round_app_limited |= limited

    def on_acked(self, now: float, sent_at: float, size: int, delivered: int) -> None:
        self._note_clump(now, size)
        self._round_bytes += delivered
        self._round_lost += size - delivered
        self._sample_bytes += size
        self._sample_lost += size - delivered
        if (probed := self._min_rtt.was_probing(sent_at)) or now > self._loaded_until:
            frames = (_PROBED_LOSS_WEIGHT if probed else 1) / self._frame
            self.random_loss.note(size * frames, (size - delivered) * frames)
        elapsed, rtt = now - self._round_start, max(_MIN_ROUND_SECONDS, self._rtt.smoothed)
        enough = self._round_bytes >= _MIN_ROUND_FRAMES * self._frame
        if elapsed >= rtt or (enough and elapsed >= _MAX_ROUND_SECONDS):
            self._end_round(self._round_bytes / elapsed, min(1.0, elapsed / rtt))
            self._round_start, self._round_bytes, self._round_lost = now, 0, 0

    def on_rtt_sample(self, now: float, sent_at: float, rtt: float) -> None:
        # Near a ceiling there is no queue.
        may_queue = bool(self._profile.window_gain) and self.rate < self._ceiling / 2
        self._min_rtt.on_sample(now, sent_at, rtt, may_queue)
        self._round_app_limited |= self._min_rtt.probing
        least = self._min_rtt.seconds
        aim = min(least / 2, _MAX_STANDING_QUEUE_SECONDS) + self._slack_bytes() / self.rate
        self._round_queued &= rtt - least > aim / 2
        if rtt - self._rtt.min_rtt > aim / 2:
            self._loaded_until = now + _LOADED_RTTS * self._rtt.smoothed

    def _note_clump(self, now: float, size: int) -> None:
        """A host that is short of CPU reports much at once (cf. BBR's extra_acked)."""
        if now > self._acked_at:
            self._clump_bytes += _CLUMP_GAIN * (self._acked_bytes - self._clump_bytes)
            self._acked_at, self._acked_bytes = now, 0
        self._acked_bytes += size

    def _window_bytes(self, receive_window: float) -> float:
        least = self._min_rtt.seconds
        seconds = (_STARTUP_GAIN if self._starting else self._profile.window_gain) * least
        if self._seeking and not self._starting:
            probing = 0.0 if self._standing_queue else least * (_PROBING_GAIN - 1)
            seconds = min(seconds, least + max(_MAX_STANDING_QUEUE_SECONDS, probing))
        loss = min(self.random_loss.share, _MAX_RANDOM_LOSS_SHARE)
        slack = self._slack_bytes() + self.rate * _LOSS_SLACK_SECONDS * loss
        return self.rate / (1 - loss) * seconds + max(min(slack, receive_window), self._frame)

    def _slack_bytes(self) -> float:
        seconds = _OVERDRIVEN_SLACK_SECONDS if self._overdriven else self._profile.slack_seconds
        if self._ceiling != inf and not self._overdriven:
            seconds += 4 * min(self._rtt.rttvar, _MAX_RTTVAR_SECONDS)
        frames = _MIN_SLACK_FRAMES + self.rate * _SLACK_FRAMES_SECONDS / self._frame
        seconds = max(seconds, min(2 * self._clump_bytes / self.rate, _MAX_STANDING_QUEUE_SECONDS))
        if self._seeking:  # a foreign queue widens the window already; more would starve its flows
            foreign = max(0.0, self._min_rtt.seconds - self._rtt.min_rtt)
            seconds = max(0.0, seconds - _FOREIGN_QUEUE_WEIGHT * foreign)
        return self.rate * seconds + min(frames, _MAX_SLACK_FRAMES) * self._frame

    def _end_round(self, rate: float, rtts: float) -> None:
        overdriven = self._becomes_overdriven()
        if overdriven:
            self._samples.clear()
        sent = self._round_bytes + self._round_lost
        overflow = self._round_lost > (self.random_loss.share + _OVERFLOW_LOSS_SHARE) * sent
        self._standing_queue = self._round_queued or (overflow and not self._starting)
        self._round_queued = True
        # A round in which nothing arrives is an outage, and says nothing of the rate after it.
        if rate > self.rate or (rate and not self._round_app_limited) or overdriven:
            self._take_sample(rate, rtts)
        self._round_app_limited = self._app_limited or self._min_rtt.probing

    def _take_sample(self, rate: float, rtts: float) -> None:
        samples, queued = self._samples, self._standing_queue and self._seeking
        clock = self._clock_rtts = self._clock_rtts + rtts
        while samples and samples[-1][0] <= rate:
            samples.pop()
        samples.append((rate, clock))
        while samples[0][1] < clock - (_QUEUED_FILTER_RTTS if queued else _FILTER_RTTS):
            samples.popleft()
        self.rate = min(max(samples[0][0], _MIN_BYTES_PER_SECOND), self._ceiling)
        self._undoubted_rate = max(self._undoubted_rate, self.rate)
        if queued and self.rate < self._undoubted_rate / 2:  # the queue may be a new flow's
            self._undoubted_rate = self.rate
            self._min_rtt.doubt()
        if rate > _PROBING_GAIN * self._grown_to:
            self._grown_to, self._grown_at = rate, clock
        self._starting &= not queued and clock < self._grown_at + _STARTUP_RTTS
        self._guessing = False

    def _becomes_overdriven(self) -> bool:
        if self._sample_bytes < _OVERDRIVEN_SAMPLE_FRAMES * self._frame or self._ceiling == inf:
            return False
        heavy = self._sample_lost > _OVERDRIVEN_LOSS_SHARE * self._sample_bytes
        self._sample_bytes = self._sample_lost = 0
        news = heavy and not self._overdriven
        self._overdriven = heavy or (self._overdriven and self.rate < 0.75 * self._ceiling)
        return news
