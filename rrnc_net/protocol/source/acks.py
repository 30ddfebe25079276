"""The generations that one sink has yet to acknowledge, and when each times out."""

from dataclasses import dataclass, field

from rrnc_net.protocol.congestion.rtt import RttEstimator
from rrnc_net.protocol.endpoint.channel import Spread
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.source.session import SinkSession
from rrnc_net.protocol.wire.messages import Hash, Message, Need, Status

_INITIAL_RTT_SECONDS = 0.3  # about RFC 9002's kInitialRtt
_MIN_TIMEOUT_SECONDS = 0.25  # links repair loss, so a stage that is merely late is the usual case
_MAX_BACKOFF_SECONDS = 2.0  # so that a mended path is noticed soon


@dataclass(slots=True)
class Unacked:
    """One generation, as far as one sink goes."""

    stage: int  # the last one sent
    size: int  # of that stage
    sent_at: float
    began_at: float  # when the first was sent
    acked_before: int  # generations, by then
    answered: bool = False  # the sink has reported on that stage
    resent: bool = False  # after a timeout, so an ACK gives no RTT sample (Karn's algorithm)
    hashes: list[list[Hash]] = field(default_factory=list)  # the pieces of each point
    hashed_at: float = -NEVER
    rehashes: int = 0  # how often points have followed a Need
    wanted: int = 0  # packets asked for, and not yet sent


class AckTracker:
    def __init__(self, session: SinkSession, route: int, generation_size: int) -> None:
        self.session, self.route = session, route
        self.unacked: dict[int, Unacked] = {}  # in the order of their last stages
        self.status = Status(0, 0, b"", 1 << 32, generation_size, 1, False, [])  # the newest
        self.acked = 0  # generations
        self.rtt = RttEstimator(_INITIAL_RTT_SECONDS)
        self._newest_answered = -NEVER  # when the latest stage to be answered was sent
        self._waiting_since = -NEVER
        self._timeouts = 0  # in a row
        self._generation_size = generation_size
        self.unsent: list[Message] = []  # hashes, gathered so that they can go in bundles

    def tell(self, now: float, batch: list[Message], spread: Spread) -> None:
        stretch = max(1.0, self.status.stage_size / self._generation_size)
        self.session.send_all(now, batch, spread, stretch)

    def flush(self, now: float, spread: Spread) -> None:
        if self.unsent:
            self.tell(now, self.unsent, spread)
            self.unsent = []

    def take_status(self, now: float, status: Status) -> list[int]:
        """Note the sink's news, and return the generations that it newly acknowledges."""
        self.status = status
        bits, base = int.from_bytes(status.decoded), status.base
        acknowledged = [g for g in self.unacked if g < base or bits >> g - base & 1]
        self.acked += len(acknowledged)
        for unacked in map(self.unacked.pop, acknowledged):
            self._answer(now, unacked)
            if now > unacked.began_at:
                rate = (self.acked - unacked.acked_before) / (now - unacked.began_at)
                self.session.shown_rate = max(self.session.shown_rate, rate)
        return acknowledged

    def take_need(self, now: float, need: Need, unacked: Unacked) -> None:
        if need.stage == unacked.stage and need.packets and not unacked.answered:
            self._answer(now, unacked)
            unacked.wanted = need.packets

    def sent(self, now: float, generation: int, stage: int, size: int) -> None:
        unacked = self.unacked.pop(generation, None) or Unacked(stage, size, now, now, self.acked)
        unacked.stage, unacked.size, unacked.sent_at = stage, size, now
        unacked.answered, unacked.wanted = False, 0
        self.unacked[generation] = unacked

    def next_timeout(self) -> tuple[float, int]:
        """When the oldest unanswered stage is given up for lost, and its generation."""
        for generation, unacked in self.unacked.items():
            if unacked.wanted:
                continue
            timeout = max(_MIN_TIMEOUT_SECONDS, 1.5 * self.rtt.smoothed + 4 * self.rtt.rttvar)
            if unacked.sent_at < self._newest_answered:
                return unacked.sent_at + timeout, generation
            # Nothing later has been answered either, so it may just stand in a long queue.
            backoff = min(timeout * 1.5**self._timeouts, max(timeout, _MAX_BACKOFF_SECONDS))
            return max(unacked.sent_at, self._waiting_since) + backoff, generation
        return NEVER, -1

    def time_out(self, now: float, unacked: Unacked) -> None:
        if unacked.sent_at >= self._newest_answered:
            self._waiting_since, self._timeouts = now, min(self._timeouts + 1, 16)
        unacked.wanted, unacked.resent = unacked.size, True

    def _answer(self, now: float, unacked: Unacked) -> None:
        self._waiting_since, self._timeouts = now, 0
        if unacked.answered:
            return
        unacked.answered = True
        self._newest_answered = max(self._newest_answered, unacked.sent_at)
        if not unacked.resent:
            self.rtt.update(now - unacked.sent_at)
