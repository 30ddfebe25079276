"""The sending end of a link: it paces its jobs, and replaces what the link loses.

Every datagram but a report takes a sequence number. For each that the receiver reports missing,
one more fresh combination of the same group is sent, up to a cap, unless one has gone ahead.
When reports stay away, probes ask for one. Whatever a receiver claims affects this link alone.
"""

from collections import deque
from dataclasses import dataclass
from math import inf

from rrnc_net import limits
from rrnc_net.field import Matrix
from rrnc_net.protocol import wire
from rrnc_net.protocol.congestion.controller import Controller, Profile
from rrnc_net.protocol.congestion.delivery_rate import DeliveryRateController
from rrnc_net.protocol.congestion.loss import LossEstimator
from rrnc_net.protocol.congestion.pacer import Pacer
from rrnc_net.protocol.congestion.rtt import RttEstimator
from rrnc_net.protocol.link.bwlimit import SendLimit
from rrnc_net.protocol.link.capacity import CapacityEstimator
from rrnc_net.protocol.link.jumbo import SliceLimit
from rrnc_net.protocol.link.lanes import PERSIST_SECONDS, Lanes
from rrnc_net.protocol.link.receiver import LAZY_REPORT_SECONDS
from rrnc_net.protocol.link.repair import proactive_packets, spare_copies
from rrnc_net.protocol.link.scheduler import OWN_PARTS, Job, PacketSource
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.stats import LinkStats
from rrnc_net.protocol.wire import Group, PeerError, Report
from rrnc_net.protocol.wire.scattered import Batch, Scattered

_BURST_PACKETS = 256  # well inside the span of one report
_SMALL_FRAME_BYTES = 400  # an ACK, say, which costs little to repeat
_INITIAL_RECEIVE_WINDOW_BYTES = 96 * 1024  # fits the smallest socket buffer that Linux gives
# No more than the guard can hold. What it dropped would pass for a link slower than declared.
_KEYLESS_BYTES = limits.HELD_BYTES // 2
_TIMER_GRANULARITY_SECONDS = 0.002  # RFC 9002's kGranularity, once for each end
_MAX_PROBE_TIMEOUT_SECONDS = 0.25  # a probe is tiny, so it need not back off far
# A neighbour counts as silent after both of these. Four probes all fail on 2% of tries at 20% loss.
_SILENT_SECONDS = 0.3
_SILENT_PROBES = 4
_INTERACTIVE_SECONDS = 0.5  # after such a packet, the queue is kept short; spans a typist's pauses
_INTERACTIVE_QUEUE_SECONDS = 0.008  # beside two reports' delay; under 100 ms over a few hops
_INTERACTIVE_FRAMES = 8  # beyond the window and the pace: a burst, and some copies
_LOSSY_SHARE = 0.02  # from here on, a stage is likelier than not to have lost a packet
_BLACK_HOLE_PACKETS = 8  # under an initial window; at 20% loss, once in 400,000 by chance


@dataclass(slots=True)
class _Burst:
    first: int
    count: int
    sent_at: float
    job: Job


class LinkSender:
    def __init__(
        self,
        profile: Profile,
        declared_bits: int | None,
        frame: int,
        first_sequence: int,
        stats: LinkStats,
        version: int = 1,
        limit: SendLimit | None = None,
    ) -> None:
        self._version, self._limit = version, limit
        self._rtt = RttEstimator(0.0)  # an early probe costs less than a late repair
        self.controller: Controller = DeliveryRateController(
            profile, declared_bits, frame, self._rtt
        )
        self._pacer, self._frame = Pacer(profile.burst_seconds, frame), frame
        ceiling = min(declared_bits / 8 if declared_bits else inf, limit.rate if limit else inf)
        # Within a host there is no rate to find, but for the CPU's.
        measured = version > 1 and (profile.window_gain or limit)
        self.capacity = CapacityEstimator(ceiling) if measured else None
        self._sends_trains = ceiling == inf
        self._in_flight = 0  # bytes
        self._receive_window = _INITIAL_RECEIVE_WINDOW_BYTES
        self.lanes = Lanes()
        self._stats = stats
        self._loss = LossEstimator()
        self.slice_limit = SliceLimit(frame)
        self._report_delay = profile.report_delay_seconds
        self._prompt_until = -1  # the latest sequence number that is not interactive
        self._next = first_sequence
        self._reported = first_sequence - 1
        self._bursts: deque[_Burst] = deque()
        self._probes = 0  # since the last report
        self._last_probe = -1, 0.0  # its sequence number, and when it went
        self.sent_at = self._interactive_at = -NEVER
        self._losing = 0, 0  # the longest frame that is being lost, and how many in a row
        self._asked_at = NEVER  # the first send since the last report
        self._probe_at = NEVER
        self._curious = False  # a probe is due, although nothing is in flight
        self.has_keys = True  # in version 2, not until the link's handshake
        self.measured = False
        self.responsive = True
        self.deadline = NEVER

    @property
    def idle(self) -> bool:
        return not (self._bursts or self.lanes.backlog)

    @property
    def loses_long_packets(self) -> bool:
        """Reports come, and say that none of the longest packets arrive."""
        return self._losing[1] >= _BLACK_HOLE_PACKETS

    def measure(self, now: float) -> None:
        """The link is new, or may be back."""
        if self.capacity and self._sends_trains:
            self.capacity.measure(now)
        self._probe_at, self._probes, self._curious, self.deadline = now, 0, True, 0.0
        self.measured = True

    def send(self, source: PacketSource, count: int) -> Job:
        """Deliver so many of the node's own packets."""
        self.deliver(job := Job(source, OWN_PARTS, count), count)
        return job

    def deliver(self, job: Job, ordered: int) -> None:
        """See to it that so many of the job's packets arrive, with those ordered before."""
        count, job.ordered = ordered - job.ordered, ordered
        at_risk = count + job.count + job.in_flight
        extra = self._proactive(job, at_risk, urgent=job.source.frame < _SMALL_FRAME_BYTES)
        extra = max(0, extra - job.proactive)
        job.proactive += extra
        job.repairs_left += limits.REPAIRS_PER_PACKET * count + 3 - extra
        if not self.lanes.add(job, count + extra):
            self._stats.drops["queue-full"] += count
        self.deadline = 0.0

    def stamp(self, group: Group, total: int, count: int, columns: int | None = None) -> Matrix:
        """Headers for `count` packets, with the link's next sequence numbers."""
        batch = wire.blank_packets(group, total, self._next, count, columns)
        self._next += count
        return batch

    def handle_report(self, now: float, report: Report) -> None:
        highest = self._reported + (report.highest - self._reported) % wire.SEQUENCE_SPACE
        if highest >= self._next:
            raise PeerError("stale-report")
        self.lanes.block(report.blocked, everything=not report.window)
        self._receive_window = report.window or self._receive_window
        self.deadline = 0.0
        if highest == self._reported:
            return
        self._reported, self._probes, self.responsive = highest, 0, True
        missing = report.missing
        if self.capacity:
            least = self.controller.min_rtt
            self.capacity.on_report(now, now - report.delay, highest, missing, least)
        is_lossy = self._loss.share > _LOSSY_SHARE
        span = min(report.span, limits.REPORT_PACKETS) if is_lossy else report.span
        if self._bursts and highest - self._bursts[0].first >= span:
            missing |= -1 << span  # what it does not speak of is lost
        while self._bursts and self._bursts[0].first <= highest:
            self._ack_burst(now, highest, missing, report.delay)
        if highest == self._last_probe[0]:
            self._sample_rtt(now, self._last_probe[1], report.delay)
        self._asked_at = now if self._bursts else NEVER
        self._probe_at = now + self._probe_timeout()

    def poll(self, now: float) -> list[Batch]:
        batches: list[Batch] = []
        paced_until = NEVER
        self._give_up_expired(now)
        if now >= self._probe_at and self._probes >= _SILENT_PROBES:
            self._notice_silence(now)
        controller, capacity = self.controller, self.capacity
        rate = window = 0.0
        while (job := self.lanes.peek(now)) and len(self._bursts) < limits.BURSTS_IN_FLIGHT:
            if not rate:
                controller.on_app_limited(False)
                rate, window = controller.pacing_rate(), controller.window(self._most_queued(now))
            budget = self._pacer.budget(now, rate)
            free = (window if self.has_keys else min(window, _KEYLESS_BYTES)) - self._in_flight
            if job.source.group.is_interactive:  # it does not wait for a report, or for its turn
                spare = _INTERACTIVE_FRAMES * self._frame
                free += spare
                budget += max(0.0, spare - max(0.0, self._pacer.next_send_at - now) * rate)
            if free <= 0 or not budget:
                paced_until = self._pacer.next_send_at if free > 0 else NEVER
                break
            if self._limit and not (budget := min(budget, self._limit.budget(now))):
                paced_until = self._limit.pacer.next_send_at
                break
            allowed = max(1, int(min(budget, free) // job.source.frame))
            batches.append(self._send(now, job, count := min(job.count, allowed, _BURST_PACKETS)))
            self._pacer.on_sent(count * job.source.frame, rate)
        else:
            self._pacer.on_idle()
            controller.on_app_limited(True)
            if capacity:
                capacity.on_idle()
        self._stats.rate = controller.rate
        self.lanes.note_busy(now)

        if now >= self._probe_at and (self._wants_report() or self._curious):
            batches.append(self._probe(now))
        if capacity:
            if now >= capacity.train_at:
                batches += self._train(now, capacity)
            paced_until = min(paced_until, capacity.train_at)
        self.deadline = min(paced_until, self._probe_at if self._wants_report() else NEVER)
        return batches

    def _train(self, now: float, capacity: CapacityEstimator) -> list[Matrix]:
        """Fillers are packets of a stage of size 0. Nothing paces or repairs them."""
        train = capacity.next_train(now, self._next, self._frame, self._stats.round_trip)
        if train is None:
            self.controller.on_measured(capacity.rate)
            return []
        count, frame = train
        filler = Group(wire.Kind.LONG, 0, 0, 0, bytes(wire.NAME_BYTES), 0, self._version)
        filler = filler._replace(width=frame - filler.frame_bytes)
        batch = self.stamp(filler, 0, count)
        batch[:, -filler.width :] = 0
        self._stats.steering_bytes += batch.size
        return [batch]

    def _most_queued(self, now: float) -> int:
        """Interactive packets have priority here, but not in the queue of a router."""
        if now > self._interactive_at + _INTERACTIVE_SECONDS:
            return self._receive_window
        seconds = 2 * self._report_delay + _INTERACTIVE_QUEUE_SECONDS
        return min(self._receive_window, int(seconds * self.controller.rate) + 2 * self._frame)

    def _wants_report(self) -> bool:
        return bool(self._bursts) or self.lanes.blocked

    def _packets(self, job: Job, count: int) -> Batch:
        group = job.source.group
        if job.source.frame <= self._frame:
            batch = self.stamp(group, job.total, count)
            job.emit(batch[:, -group.width :])
            return batch
        # Jumbo batches outgrow the CPU's cache, so that a copy costs as much as encryption.
        heads = self.stamp(group, job.total, count, columns := job.own_columns)
        return Scattered(heads, job.lend(heads[:, heads.shape[1] - columns :]))

    def _send(self, now: float, job: Job, count: int) -> Batch:
        source = job.source
        self._bursts.append(_Burst(self._next, count, now, job))
        batch = self._packets(job, count)
        self.lanes.take(now, job, count, self._loss.share)
        job.in_flight += count
        if source.group.is_interactive:
            self._interactive_at = now
        else:
            self._prompt_until = self._next - 1
        if self.capacity:
            self.capacity.on_sent(now, self._next - 1, count, source.frame)
        self.sent_at = now
        self._in_flight += count * source.frame
        self.controller.on_sent(now, None if source.group.kind else min(source.frame, self._frame))
        if self._limit:
            self._limit.on_sent(count * source.frame)
        self._asked_at = min(self._asked_at, now)
        if not self._probes:
            self._probe_at = now + self._probe_timeout()
        return batch

    def _ack_burst(self, now: float, highest: int, missing: int, delay: float) -> None:
        burst = self._bursts[0]
        count = min(burst.count, highest - burst.first + 1)
        last = burst.first + count - 1
        lost = (missing >> highest - last & (1 << count) - 1).bit_count()
        if last == highest:
            self._sample_rtt(now, burst.sent_at, delay)
        burst.first += count
        burst.count -= count
        if not burst.count:
            self._bursts.popleft()
        source = burst.job.source
        burst.job.in_flight -= count
        burst.job.arrived, burst.job.acked_at = burst.job.arrived + count - lost, now
        size, delivered = count * source.frame, (count - lost) * source.frame
        self._in_flight -= size
        self.controller.on_acked(now, burst.sent_at, size, delivered)
        self._loss.note(count, lost)
        self.slice_limit.on_acked(count, lost, source.frame)
        if self._losing[0] <= source.frame <= self._frame:
            in_a_row = count + self._losing[1] * (source.frame == self._losing[0])
            self._losing = (source.frame, in_a_row) if lost == count else (0, 0)
        if lost:
            self._stats.lost_packets += lost
            self._repair(burst.job, lost)
        source.pending -= count
        if source.complete and not source.pending:
            source.mixer = None  # its memory is used again while it is still in the cache

    def _sample_rtt(self, now: float, sent_at: float, delay: float) -> None:
        rtt = max(0.0, now - sent_at - delay)
        self._rtt.update(rtt)
        self._stats.round_trip = self._rtt.smoothed
        self.controller.on_rtt_sample(now, sent_at, rtt)

    def _repair(self, job: Job, lost: int) -> None:
        lacking = max(0, lost - job.proactive)
        count = min(lacking + self._proactive(job, lacking, urgent=True), job.repairs_left)
        job.proactive = max(0, job.proactive + count - lost)
        job.repairs_left -= count
        if count > 0:
            self.lanes.add(job, count)

    def _proactive(self, job: Job, count: int, urgent: bool) -> int:
        """None while the group is still coming in: more than the node holds would add no rank."""
        if job.ordered < job.total:
            return 0
        # What queues drop comes in bursts, for which a steady surplus would mostly be wasted.
        steady = min(self._loss.share, 2 * self.controller.random_loss.share)
        if count == 1 and job.source.group.is_interactive:
            return spare_copies(steady)
        return proactive_packets(count, steady, urgent)

    def _give_up_expired(self, now: float) -> None:
        """Stop asking about old packets, so that a link to a dead neighbour falls quiet."""
        while self._bursts and now - self._bursts[0].sent_at > limits.GROUP_SECONDS:
            burst = self._bursts.popleft()
            self._in_flight -= burst.count * burst.job.source.frame

    def _notice_silence(self, now: float) -> None:
        """A closed window opens when its neighbour falls silent: that may have restarted."""
        if now - self._asked_at > _SILENT_SECONDS:
            self.responsive = False
            self.lanes.block(())

    def _probe(self, now: float) -> Matrix:
        self._asked_at = min(self._asked_at, now)
        self._probes, self._curious = self._probes + 1, False
        if self.capacity:
            self.capacity.on_sent(now, self._next, 1, 0)
        self._probe_at = now + self._probe_timeout()
        self._last_probe = self._next, now
        self._next += 1
        return wire.as_batch(wire.encode_probe(self._next - 1, self._version))

    def _probe_timeout(self) -> float:
        """RFC 9002, section 6.2.1, with a gentler backoff."""
        if not self._bursts:
            return PERSIST_SECONDS
        rtt = self._rtt.smoothed + 4 * self._rtt.rttvar + _TIMER_GRANULARITY_SECONDS
        is_lazy = self._prompt_until <= self._reported and not self._probes
        delay = LAZY_REPORT_SECONDS if is_lazy else self._report_delay
        timeout = (rtt + delay) * 1.5 ** min(self._probes, 16)
        return min(timeout, max(self._rtt.smoothed, _MAX_PROBE_TIMEOUT_SECONDS))
