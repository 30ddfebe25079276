"""The sending end of a link: it paces its jobs, and replaces what the link loses.

Every datagram but a report takes a sequence number. For each that the receiver reports missing,
one more fresh combination of the same group is sent, up to a cap, unless a spare has gone ahead.
When reports stay away, probes ask for one. Whatever a receiver claims affects this link alone.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from rrnc_net import limits
from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.losses import Losses
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.pacer import Pacer, Temper
from rrnc_net.protocol.queue import FairQueue, Job, Supply
from rrnc_net.protocol.stats import LinkStats
from rrnc_net.protocol.wire import Group, PeerError, Report

_BURST_PACKETS = 256  # well inside the span of one report
_SMALL_FRAME_BYTES = 400  # an ACK, say, whose spare costs little
_LONGEST_PROBE_WAIT = 0.25
_HELD_PROBE_WAIT = 0.1  # in case the report that ends a hold is lost
_SILENT_AFTER = 0.3
_SILENT_PROBES = 4


@dataclass(slots=True)
class _Burst:
    first: int
    count: int
    sent_at: float
    job: Job


class Outlet:
    def __init__(
        self,
        temper: Temper,
        declared_bits: int | None,
        frame: int,
        weights: Mapping[str, float],
        first_sequence: int,
        stats: LinkStats,
    ) -> None:
        self.pacer = Pacer(temper, declared_bits, frame)
        self.queue = FairQueue(weights)
        self._stats = stats
        self._losses = Losses()
        self._report_delay = temper.report_delay
        self._next = first_sequence
        self._reported = first_sequence - 1
        self._bursts: deque[_Burst] = deque()
        self._probes = 0  # since the last report
        self._last_probe = -1, 0.0  # its sequence number, and when it went
        self._asked_at = NEVER  # the first send since the last report
        self._probe_at = NEVER
        self.held = False
        self.responsive = True
        self.deadline = NEVER

    @property
    def drained(self) -> bool:
        return not (self._bursts or self.queue.backlog)

    def enqueue(self, supply: Supply, count: int, total: int, parts: Mapping[str, int]) -> None:
        spares = self._losses.spares(count, pressing=supply.frame < _SMALL_FRAME_BYTES)
        repairs = limits.REPAIRS_PER_PACKET * count + 3 - spares
        job = Job(supply, count + spares, total, parts, repairs, spares=spares)
        if not self.queue.push(job):
            self._stats.drops["queue-full"] += count
        self.deadline = 0.0

    def stamp(self, group: Group, total: int, count: int) -> Matrix:
        """Headers for `count` packets, with the link's next sequence numbers."""
        batch = wire.blank_packets(group, total, self._next, count)
        self._next += count
        return batch

    def handle_report(self, now: float, report: Report) -> None:
        highest = self._reported + (report.highest - self._reported) % wire.SEQUENCE_SPACE
        if highest >= self._next:
            raise PeerError("stale-report")
        self.held = not report.room
        self.pacer.room = report.room or self.pacer.room
        self.deadline = 0.0
        if highest == self._reported:
            return
        self._reported, self._probes, self.responsive = highest, 0, True
        missing = report.missing
        if self._bursts and highest - self._bursts[0].first >= report.span:
            missing |= -1 << report.span  # what it does not speak of is lost
        while self._bursts and self._bursts[0].first <= highest:
            self._settle_burst(now, highest, missing, report.delay)
        if highest == self._last_probe[0]:
            self._time(now, self._last_probe[1], report.delay)
        self._asked_at = now if self._bursts else NEVER
        self._probe_at = now + self._probe_wait()

    def poll(self, now: float) -> list[Matrix]:
        batches = []
        paced_until = NEVER
        self._give_up_expired(now)
        if now >= self._probe_at and self._probes >= _SILENT_PROBES:
            self._notice_silence(now)
        while (job := self.queue.peek(now)) and self._may_send():
            allowed = self.pacer.allowance(now, job.supply.frame)
            if not allowed:
                paced_until = self.pacer.next_send()
                break
            batches.append(self._send(now, job, min(job.count, allowed, _BURST_PACKETS)))
        else:
            self.pacer.idle()
        self._stats.rate = self.pacer.rate

        if now >= self._probe_at and self._wants_report():
            batches.append(self._probe(now))
        self.deadline = min(paced_until, self._probe_at if self._wants_report() else NEVER)
        return batches

    def _may_send(self) -> bool:
        return not self.held and len(self._bursts) < limits.BURSTS_IN_FLIGHT

    def _wants_report(self) -> bool:
        return bool(self._bursts) or self.held

    def _send(self, now: float, job: Job, count: int) -> Matrix:
        supply = job.supply
        assert supply.mixer is not None
        self._bursts.append(_Burst(self._next, count, now, job))
        batch = self.stamp(supply.group, job.total, count)
        supply.mixer.emit(batch[:, wire.HEADER_BYTES :])
        self.queue.take(count)
        self.pacer.sent(now, count * supply.frame)
        self._asked_at = min(self._asked_at, now)
        if not self._probes:
            self._probe_at = now + self._probe_wait()
        return batch

    def _settle_burst(self, now: float, highest: int, missing: int, delay: float) -> None:
        burst = self._bursts[0]
        count = min(burst.count, highest - burst.first + 1)
        last = burst.first + count - 1
        lost = (missing >> highest - last & (1 << count) - 1).bit_count()
        if last == highest:
            self._time(now, burst.sent_at, delay)
        burst.first += count
        burst.count -= count
        if not burst.count:
            self._bursts.popleft()
        supply = burst.job.supply
        self.pacer.settled(now, count * supply.frame, (count - lost) * supply.frame)
        self._losses.note(count, lost)
        if lost:
            self._stats.lost_packets += lost
            self._repair(burst.job.original or burst.job, lost)
        supply.unsettled -= count
        if supply.complete and not supply.unsettled:
            supply.mixer = None  # its memory is used again while it is still in the cache

    def _time(self, now: float, sent_at: float, delay: float) -> None:
        self.pacer.timed(now, sent_at, max(0.0, now - sent_at - delay))

    def _repair(self, job: Job, lost: int) -> None:
        lacking = max(0, lost - job.spares)
        count = min(lacking + self._losses.spares(lacking, pressing=True), job.repairs_left)
        job.spares = max(0, job.spares + count - lost)
        job.repairs_left -= count
        if count:
            self.queue.push(Job(job.supply, count, job.total, job.parts, 0, job))

    def _give_up_expired(self, now: float) -> None:
        """Stop asking about old packets, so that a link to a dead neighbour falls quiet."""
        while self._bursts and now - self._bursts[0].sent_at > limits.GROUP_SECONDS:
            burst = self._bursts.popleft()
            self.pacer.in_flight -= burst.count * burst.job.supply.frame

    def _notice_silence(self, now: float) -> None:
        """A hold ends with the neighbour that asked for it, which may have been restarted."""
        if now - self._asked_at > _SILENT_AFTER:
            self.responsive = self.held = False

    def _probe(self, now: float) -> Matrix:
        self._asked_at = min(self._asked_at, now)
        self._probes += 1
        self._probe_at = now + self._probe_wait()
        self._last_probe = self._next, now
        self._next += 1
        return wire.as_batch(wire.encode_probe(self._next - 1))

    def _probe_wait(self) -> float:
        if not self._bursts:
            return _HELD_PROBE_WAIT
        wait = (self.pacer.patience + self._report_delay) * 1.5 ** min(self._probes, 16)
        return min(wait, _LONGEST_PROBE_WAIT)
