"""Weighted fair queueing on one link, between the upstreams that caused its packets.

A job is an order for so many fresh combinations of one group; they are made when they are sent.
Each upstream has a lane. Sending charges a job's upstreams in proportion to their part in it, and
the lane that has been charged least goes next, so an upstream that invents groups delays only its
own. A lane's turn goes to the oldest job that it has a part in, whichever lane that waits in, so
that relays with the same upstreams send their stages in the same order.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

from rrnc_net import limits
from rrnc_net.coding.mixing import Encoder, Recoder
from rrnc_net.protocol.wire import Group

OWN = ""  # the lane of a node's own packets
OWN_PARTS: Mapping[str, int] = {OWN: 1}

_SHORT, _REPAIRS, _ORDINARY = _URGENT_FIRST = range(3)
_URGENT_RUN_JOBS = 16  # then that order turns once, so that no flood of short packets starves data
_MAX_DEFICIT_BYTES = 1 << 20  # of a lane beyond its share; 80 ms at 100 Mbit/s


@dataclass(slots=True, eq=False)
class PacketSource:
    """Where a group's packets come from. Setting `mixer` to None cancels its jobs."""

    group: Group
    mixer: Encoder | Recoder | None
    expires: float
    frame: int = field(init=False)
    pending: int = 0  # packets queued or in flight, on all links
    complete: bool = False  # no job will be added, so the mixer can go with the last packet

    def __post_init__(self) -> None:
        self.frame = self.group.frame_bytes

    def alive(self, now: float) -> bool:
        return self.mixer is not None and now < self.expires


@dataclass(slots=True, eq=False)
class Job:
    source: PacketSource
    count: int  # still to send
    total: int  # announced to the receiver
    parts: Mapping[str, int]  # each upstream's packets in the group
    repairs_left: int
    original: "Job | None" = None  # of a repair, whose `repairs_left` it draws on
    proactive: int = 0  # sent ahead of losses that have not come yet
    serial: int = 0


@dataclass(slots=True, eq=False)
class _Lane:
    weight: float
    jobs: tuple[deque[Job], ...] = field(default_factory=lambda: (deque(), deque(), deque()))
    backlog: int = 0
    charged: float = 0.0  # bytes over weight
    urgent_run: int = 0

    def place_of(self, job: Job) -> deque[Job]:
        if job.source.group.kind:
            return self.jobs[_SHORT]
        return self.jobs[_REPAIRS if job.original else _ORDINARY]


class Scheduler:
    def __init__(self, weights: Mapping[str, float]) -> None:
        self._lanes = {name: _Lane(weight) for name, weight in weights.items()}
        self._clock = 0.0
        self._serial = 0
        self._turn = self._serving = _Lane(1.0)  # whose turn it is, and where that job waits
        self._jobs: deque[Job] = deque()
        self.backlog = 0  # bytes

    def backlog_of(self, upstream: str) -> int:
        return self._lanes[upstream].backlog

    def push(self, job: Job) -> bool:
        """Queue the job where it will be served soonest; False if that lane is full."""
        lane, soonest = self._serving, inf
        for name in job.parts:
            other = self._lanes[name]
            if not other.backlog and other.charged < self._clock:  # an idle lane saves no credit
                other.charged = self._clock
            if (turn := other.charged + other.backlog / other.weight) < soonest:
                lane, soonest = other, turn
        if sum(map(len, lane.jobs)) >= limits.QUEUED_JOBS:
            return False
        self._serial = job.serial = self._serial + 1
        lane.place_of(job).append(job)
        self._count(lane, job.count * job.source.frame)
        job.source.pending += job.count
        return True

    def peek(self, now: float) -> Job | None:
        """The job to send from next. Cancelled and expired jobs go on the way."""
        while self.backlog:
            self._choose()
            if self._jobs[0].source.alive(now):
                return self._jobs[0]
            job = self._jobs.popleft()
            self._count(self._serving, -job.count * job.source.frame)
        return None

    def take(self, count: int) -> None:
        """`count` packets of the job that `peek` gave have been sent."""
        turn, job = self._turn, self._jobs[0]
        size = count * job.source.frame
        job.count -= count
        self._count(self._serving, -size)
        if not job.count:
            self._jobs.popleft()
            turn.urgent_run = (turn.urgent_run + 1) % (_URGENT_RUN_JOBS + 1)
        self._clock = turn.charged
        whole = sum(job.parts.values())
        for name, part in job.parts.items():
            lane = self._lanes[name]
            charged = lane.charged + size * part / whole / lane.weight
            lane.charged = min(charged, self._clock + _MAX_DEFICIT_BYTES / lane.weight)

    def _choose(self) -> None:
        least, upstream = inf, OWN
        for name, lane in self._lanes.items():
            if lane.backlog and lane.charged < least:
                self._turn, least, upstream = lane, lane.charged, name
        oldest = inf
        for urgency in _URGENT_FIRST[:: 1 if self._turn.urgent_run < _URGENT_RUN_JOBS else -1]:
            for lane in self._lanes.values():
                jobs = lane.jobs[urgency]
                if jobs and jobs[0].serial < oldest and upstream in jobs[0].parts:
                    self._serving, self._jobs, oldest = lane, jobs, jobs[0].serial
            if oldest < inf:
                return

    def _count(self, lane: _Lane, size: int) -> None:
        lane.backlog += size
        self.backlog += size
