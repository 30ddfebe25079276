"""Weighted fair queueing on one link, between the upstreams that caused its packets.

A job is an order for fresh combinations of one group; they are made when they are sent. It stands
in the queue of each upstream that has a part in the group, and sending charges them by their parts.
The queue that has been charged least sends from its oldest job, so an upstream that invents groups
delays only its own.
"""

import heapq
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import attrgetter

from rrnc_net import limits
from rrnc_net.coding.mixing import Encoder, Recoder
from rrnc_net.field import Matrix
from rrnc_net.protocol.wire import Group

OWN = ""  # stands for the node itself, among its upstreams
OWN_PARTS: Mapping[str, int] = {OWN: 1}

# Short packets have priority, but give way after this many, so that no flood of them starves data.
_SHORT_RUN_JOBS = 16
# Now and then the oldest job goes first. A small stage that only the most charged upstream has a
# part in would otherwise wait for ever, behind those in which all have one.
_TURNS_PER_OLDEST = 8
_AHEAD = 1 << 62  # of all others of their kind, for interactive packets and trials
_MAX_DEFICIT_BYTES = 1 << 20  # of a queue beyond its share; 80 ms at 100 Mbit/s


@dataclass(slots=True, eq=False)
class PacketSource:
    """Where a group's packets come from. Setting `mixer` to None cancels its jobs."""

    group: Group
    mixer: Encoder | Recoder | None
    expires: float
    frame: int = 0  # bytes that each takes on a link; by default, in one datagram
    is_trial: bool = False  # behind a backlog, it would miss its audit
    pending: int = 0  # packets queued or in flight, on all links
    complete: bool = False  # no more will be ordered, so the mixer can go with the last packet

    def __post_init__(self) -> None:
        self.frame = self.frame or self.group.frame_bytes

    def alive(self, now: float) -> bool:
        return self.mixer is not None and now < self.expires


@dataclass(slots=True, eq=False)
class Job:
    """One group on one link."""

    source: PacketSource
    parts: Mapping[str, int]  # each upstream's packets in the group
    total: int = 0  # announced to the receiver
    ordered: int = 0  # of those, so far
    count: int = 0  # still to send, repairs included
    in_flight: int = 0
    arrived: int = 0  # by the receiver's reports
    acked_at: float = 0.0
    repairs_left: int = 0
    proactive: int = 0  # sent ahead of losses that have not come yet
    verbatim: bool = False  # the link gets all that the node holds, so only repairs need mixing
    copied: int = 0
    serial: int = 0
    queues: list["_Queue"] = field(default_factory=list)  # that it stands in

    @property
    def own_columns(self) -> int:
        """Those of a row that `lend` writes out: at the source, the coefficients."""
        mixer = self.source.mixer
        return len(mixer.W) if isinstance(mixer, Encoder) else 0

    def emit(self, out: Matrix) -> None:
        """Fill every row of `out` with the job's next packet."""
        mixer, copied = self.source.mixer, 0
        assert mixer is not None
        for rows in self._take_unmixed(len(out)):
            out[copied : (copied := copied + len(rows))] = rows
        if copied < len(out):
            mixer.emit(out[copied:])

    def lend(self, out: Matrix) -> list[Matrix]:
        """As `emit`, but `out` has only `own_columns`. Returns the others, in blocks of rows."""
        mixer = self.source.mixer
        assert mixer is not None
        if isinstance(mixer, Encoder):
            return mixer.lend(out)
        blocks = self._take_unmixed(len(out))
        lacking = len(out) - sum(map(len, blocks))
        return [*blocks, mixer.mix(lacking)] if lacking else blocks

    def _take_unmixed(self, most: int) -> list[Matrix]:
        if not (self.verbatim and isinstance(mixer := self.source.mixer, Recoder)):
            return []
        blocks = mixer.unmixed(self.copied, most)
        self.copied += sum(map(len, blocks))
        return blocks


@dataclass(slots=True, eq=False)
class _Queue:
    weight: float
    heaps: tuple[list[tuple[int, Job]], ...] = field(
        default_factory=lambda: ([], [])
    )  # long, short
    backlog: int = 0  # bytes
    charged: float = 0.0  # bytes over weight
    short_run: int = 0


_charge = attrgetter("charged")


def _age(queue: _Queue) -> int:
    return min(heap[0][1].serial for heap in queue.heaps if heap)


class Scheduler:
    def __init__(self, weights: Mapping[str, float]) -> None:
        self._queues = {name: _Queue(weight) for name, weight in weights.items()}
        self._clock = 0.0
        self._serial = self._turns = 0
        self._turn = _Queue(1.0)
        self.backlog = 0  # bytes

    def reweigh(self, weights: Mapping[str, float]) -> None:
        for name, queue in self._queues.items():
            queue.weight, queue.charged = weights[name], self._clock

    def backlog_of(self, upstream: str) -> int:
        """The bytes of all jobs that it has a part in."""
        return self._queues[upstream].backlog

    def add(self, job: Job, count: int) -> bool:
        """Order `count` more packets; False if all its queues are full. It keeps its age."""
        if not job.serial:
            self._serial = job.serial = self._serial + 1
        for name in job.parts:
            queue = self._queues[name]
            heap = queue.heaps[job.source.group.kind != 0]
            if queue not in job.queues and len(heap) < limits.QUEUED_JOBS:
                if not queue.backlog:  # an idle queue saves no credit
                    queue.charged = max(queue.charged, self._clock)
                is_urgent = job.source.is_trial or job.source.group.is_interactive
                heapq.heappush(heap, (job.serial - _AHEAD * is_urgent, job))
                queue.backlog += job.count * job.source.frame
                job.queues.append(queue)
        if not job.queues:
            return False
        self._count(job, count)
        job.source.pending += count
        return True

    def peek(self, now: float, only_short: bool) -> Job | None:
        """The job to send from next. Finished, cancelled and expired jobs go on the way."""
        while self.backlog:
            ready = [q for q in self._queues.values() if (q.heaps[1] if only_short else q.backlog)]
            if not ready:
                break
            self._turn = min(ready, key=_charge if self._turns % _TURNS_PER_OLDEST else _age)
            long, short = self._turn.heaps
            gives_way = long and not only_short and self._turn.short_run >= _SHORT_RUN_JOBS
            heap = short if short and not gives_way else long
            job = heap[0][1]
            if job.count and job.source.alive(now):
                return job
            self._count(job, -job.count)
            if heap:
                heapq.heappop(heap)
                job.queues.remove(self._turn)
        return None

    def take(self, job: Job, count: int) -> None:
        """`count` packets of the job that `peek` gave have been sent."""
        self._count(job, -count)
        if not job.count:
            self._turn.short_run = self._turn.short_run + 1 if job.source.group.kind else 0
        if self._turns % _TURNS_PER_OLDEST:
            self._clock = self._turn.charged
        self._turns += 1
        size = count * job.source.frame / sum(job.parts.values())
        for name, part in job.parts.items():
            queue = self._queues[name]
            charged = queue.charged + size * part / queue.weight
            queue.charged = min(charged, self._clock + _MAX_DEFICIT_BYTES / queue.weight)

    def _count(self, job: Job, count: int) -> None:
        size = count * job.source.frame
        job.count += count
        self.backlog += size
        for queue in tuple(job.queues):
            queue.backlog += size
            if not queue.backlog:
                for heap in queue.heaps:
                    while heap:
                        heap.pop()[1].queues.remove(queue)
