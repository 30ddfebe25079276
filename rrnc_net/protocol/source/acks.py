"""The generations that one sink has yet to acknowledge, and when each times out.

A stage that times out is usually late and not lost. So a small stage follows it as a probe, and
the sink's answer tells what is missing (cf. RFC 9002, section 6.2).
"""

from dataclasses import dataclass, field
from math import inf

from rrnc_net import limits
from rrnc_net.protocol.congestion.rtt import RttEstimator
from rrnc_net.protocol.endpoint.channel import Spread
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.source.goodput import GoodputEstimator
from rrnc_net.protocol.source.session import SinkSession
from rrnc_net.protocol.wire.messages import Hash, Message, Need, Status

_INITIAL_RTT_SECONDS = 0.3  # about RFC 9002's kInitialRtt
_MIN_TIMEOUT_SECONDS = 0.25  # links repair loss, so a stage that is merely late is the usual case
_MAX_BACKOFF_SECONDS = 2.0  # so that a mended path is noticed soon
# Stages of one, or timeouts in a row. One probe or one shortfall is common to any generation.
_JUMBO_STAGES, _JUMBO_TIMEOUTS = 4, 2


@dataclass(slots=True)
class Unacked:
    """One generation, as far as one sink goes."""

    began_at: float  # when its first stage was sent
    acked_before: int  # generations, by then
    length: int  # of its data; 0 if the input ran short, so that it says nothing of the goodput
    rows: int  # packets that it takes
    span: int  # a jumbo one counts as so many generations
    progress: float = 0.0  # the part of it that the sink has, as far as is known
    sent_at: float = 0.0  # the last stage
    stages: int = 0
    packets: int = 0  # in all of them
    unanswered: dict[int, float] = field(default_factory=dict)  # stages, and when they were sent
    needed: bool = False  # the sink has asked for more of it
    timeouts: int = 0  # since the last answer
    replaced: bool = False  # the last stage followed a timeout, and holds all that the sink lacks
    hashes: list[list[Hash]] = field(default_factory=list)  # the pieces of each point
    hashed_at: float = -NEVER
    rehashes: int = 0  # how often points have followed a Need
    wanted: int = 0  # packets asked for, and not yet sent
    unasked: int = 0  # packets of the latest stages, which another sink had asked for
    turned_after: int = 0  # so many stages, the plan changed for the better


class AckTracker:
    def __init__(
        self, session: SinkSession, route: int, generation_size: int, planned_rate: float
    ) -> None:
        self.session, self.route, self.planned_rate = session, route, planned_rate
        self.goodput = GoodputEstimator(planned_rate)
        self.unacked: dict[int, Unacked] = {}  # in the order of their last stages
        self.status = Status(0, 0, b"", 1 << 32, generation_size, 1, False, [])  # the newest
        self.acked = 0  # generations
        self.further = 0.0  # generations' worth of packets, in stages after the first
        self.heard_of = 0  # the sink has answered a stage of the generation before this
        self.served_at = -NEVER  # with a further stage
        self.least_stretch = 0.0  # of any generation so far: what dead and malicious relays cost
        self.rtt = RttEstimator(_INITIAL_RTT_SECONDS)
        self._newest_answered = -NEVER  # when the latest stage to be answered was sent
        self._waiting_since = -NEVER
        self._timeouts = 0  # in a row
        self._generation_size = generation_size
        self.unsent: list[Message] = []  # hashes, gathered so that they can go in bundles

    @property
    def stretch(self) -> float:
        """How many packets of a stage it has lately taken to bring the sink one."""
        return max(1.0, self.status.stage_size / self._generation_size)

    def is_clogged_by_jumbo(self, now: float) -> bool:
        """A further stage waits behind an earlier one, so no second timeout will come. Or stages
        take so long that the sink would give up before the fourth."""
        sent_before = now - _JUMBO_TIMEOUTS * self._timeout
        begun_before = now - self.session.longest_silence
        return any(
            (one.wanted and one.sent_at < sent_before) or one.began_at < begun_before
            for one in self.unacked.values()
            if one.span > 1
        )

    def is_stuck_on_jumbo(self, now: float, links_bear_them: bool) -> bool:
        """Ask after a timeout, a Need or a plan that goes another way."""
        stages = [one.stages for one in self.unacked.values() if one.span > 1]
        is_slow = max(stages, default=0) >= _JUMBO_STAGES or self._timeouts >= _JUMBO_TIMEOUTS
        return bool(stages) and (is_slow or not links_bear_them or self.is_clogged_by_jumbo(now))

    def replan(self, rate: float, afresh: bool) -> None:
        self.planned_rate = rate
        for unacked in self.unacked.values() if afresh else ():
            unacked.turned_after = unacked.stages
            if unacked.timeouts:  # its probe went the same way
                unacked.wanted = unacked.rows
        if afresh and rate < inf:
            self.goodput = GoodputEstimator(rate)
        if afresh and self._timeouts:  # the delay was a liar's, and only an answer would undo it
            self.rtt, self._timeouts = RttEstimator(min(self.rtt.min_rtt, self.rtt.smoothed)), 0

    def tell(self, now: float, batch: list[Message], spread: Spread) -> None:
        self.session.send_all(now, batch, spread, self.stretch)

    def flush(self, now: float, spread: Spread) -> None:
        if self.unsent:
            self.tell(now, self.unsent, spread)
            self.unsent = []

    def take_status(self, now: float, status: Status) -> list[int]:
        """Note the sink's news, and return the generations that it newly acknowledges."""
        self.status = status
        bits, base = int.from_bytes(status.decoded), status.base
        acknowledged = [g for g in self.unacked if g < base or bits >> g - base & 1]
        self.acked += sum(self.unacked[number].span for number in acknowledged)
        answered = (
            *acknowledged,
            *(n.generation for n in status.needs if n.generation in self.unacked),
        )
        self.heard_of = max([self.heard_of, *(number + 1 for number in answered)])
        for unacked in map(self.unacked.pop, acknowledged):
            stretch = unacked.packets / unacked.rows
            self.least_stretch = min(self.least_stretch or stretch, stretch)
            # After a Need, a late packet of the earlier stage may have done it (Karn's algorithm).
            sent_at = None if unacked.needed else min(unacked.unanswered.values(), default=None)
            if unacked.replaced and not now - unacked.sent_at < self.rtt.min_rtt < inf:
                # The earlier stage was most likely lost. Its age is no round trip, and the
                # stages that were lost with it need not time out one after the other.
                sent_at, self._newest_answered = None, max(self._newest_answered, unacked.sent_at)
            self._answer(now, unacked, sent_at, 1.0)
            if now > unacked.began_at:
                rate = (self.acked - unacked.acked_before) / (now - unacked.began_at)
                self.session.shown_rate = max(self.session.shown_rate, rate)
        return acknowledged

    def take_need(self, now: float, need: Need, unacked: Unacked) -> None:
        if unacked.wanted and not unacked.unanswered:  # late packets may have come since
            unacked.wanted = min(unacked.wanted, need.packets or unacked.wanted)
        elif not need.packets and unacked.turned_after == unacked.stages:
            unacked.wanted = unacked.rows  # or the sink would wait for a liar's promise
        elif need.packets and need.stage in unacked.unanswered:
            # Until the sink has the points to measure its junk, it takes that for progress.
            measured = need.points <= max(1, need.points_held.bit_count())
            progress = measured * unacked.packets / (unacked.packets + need.packets)
            *_, latest = unacked.unanswered.items()
            lacking = need.packets - (unacked.unasked if latest[0] != need.stage else 0)
            self._answer(now, unacked, unacked.unanswered[need.stage], progress)
            unacked.wanted, unacked.needed = max(0, lacking), True
            unacked.unanswered.update([] if unacked.wanted else [latest])

    def lacks(self, generation: int) -> bool:
        ahead = generation - self.status.base
        return ahead >= 0 and not int.from_bytes(self.status.decoded) >> ahead & 1

    def begin(self, now: float, generation: int, length: int, rows: int, span: int) -> None:
        self.unacked[generation] = Unacked(now, self.acked, length, rows, span)

    def sent(self, now: float, generation: int, stage: int, size: int) -> None:
        unacked = self.unacked.pop(generation)
        unacked.packets += size
        unacked.replaced = unacked.timeouts > 0 and size >= (1 - unacked.progress) * unacked.rows
        self.further += unacked.span * size / unacked.rows if unacked.stages else 0
        unacked.sent_at = unacked.unanswered[stage] = now
        limits.evict_oldest(unacked.unanswered, limits.REMEMBERED_STAGES)
        unacked.stages, unacked.wanted = unacked.stages + 1, 0
        self.unacked[generation] = unacked

    def awaits(self, now: float, generation: int, stage: int) -> bool:
        """Whether the sink may yet answer this stage in time."""
        unacked = self.unacked.get(generation)
        if unacked is None or stage not in unacked.unanswered:
            return False
        timed_out = unacked.timeouts and unacked.wanted
        return not timed_out and now < unacked.unanswered[stage] + self._timeout

    @property
    def _timeout(self) -> float:
        return max(_MIN_TIMEOUT_SECONDS, 1.5 * self.rtt.smoothed + 4 * self.rtt.rttvar)

    def next_timeout(self) -> tuple[float, int]:
        """When the oldest unanswered stage is probed, and its generation."""
        for generation, unacked in self.unacked.items():
            if unacked.wanted:
                continue
            timeout, silent_from = self._timeout, max(unacked.sent_at, self._waiting_since)
            # An answer that an outage has held up can stretch the timeout past the transfer's.
            latest = silent_from + self.session.longest_silence
            if unacked.sent_at < self._newest_answered:
                return min(unacked.sent_at + timeout, latest), generation
            # Nothing later has been answered either, so it may just stand in a long queue.
            backoff = min(timeout * 1.5**self._timeouts, max(timeout, _MAX_BACKOFF_SECONDS))
            return min(silent_from + backoff, latest), generation
        return NEVER, -1

    def time_out(self, now: float, unacked: Unacked) -> None:
        if unacked.sent_at >= self._newest_answered:
            self._waiting_since, self._timeouts = now, min(self._timeouts + 1, 16)
        unacked.wanted, unacked.timeouts = 1, unacked.timeouts + 1

    def _answer(self, now: float, unacked: Unacked, sent_at: float | None, progress: float) -> None:
        self._waiting_since, self._timeouts = now, 0
        unacked.unanswered.clear()
        unacked.timeouts = 0
        if sent_at is not None:
            self._newest_answered = max(self._newest_answered, sent_at)
            self.rtt.update(now - sent_at)
            self.session.stage_rtt = self.rtt.smoothed
        if unacked.length and progress > unacked.progress:
            self.goodput.note(
                now, progress - unacked.progress, unacked.length, self.rtt.smoothed, self.stretch
            )
        unacked.progress = max(unacked.progress, progress)
