"""How one link is shared: equally between origins, and then between the flows of each.

That is start-time fair queueing (Goyal, Vin and Cheng, 1996), on two levels. Any neighbour can
invent a flow's packets, so all flows that are not proved live count as one minor origin.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from math import exp

from rrnc_net.protocol.link.scheduler import Job, Scheduler
from rrnc_net.protocol.machine import NEVER

PERSIST_SECONDS = 0.1  # between zero-window probes, in case the report that opens it is lost

_UNPROVEN = ""  # in place of an origin
_UNPROVEN_WEIGHT = 1 / 16  # enough for a new flow's handshake and first plan
_USAGE_SECONDS = 0.5  # over which a flow's use of the link is averaged: several generations


@dataclass(slots=True, eq=False)
class Lane:
    """One flow's part of a link."""

    origin: str
    is_live: Callable[[float], bool]
    queue: Scheduler
    blocked: bool = False  # by the receiver; only short packets go, and few
    sent_at: float = -NEVER
    charged: float = 0.0  # bytes
    used: float = 0.0  # bytes that got through, fading with time
    served_bytes: float = 0.0
    busy_seconds: float = 0.0
    busy_since: float = NEVER

    def party(self, now: float) -> str:
        return self.origin if self.is_live(now) else _UNPROVEN

    def usage(self, now: float) -> float:
        """In bytes a second."""
        return self.used * exp((self.sent_at - now) / _USAGE_SECONDS) / _USAGE_SECONDS

    def take_service(self, now: float) -> tuple[float, float]:
        """Since the last call: the bytes of stages that got through, and the seconds that took."""
        self.note_busy(now)
        service = self.served_bytes, self.busy_seconds
        self.served_bytes = self.busy_seconds = 0.0
        return service

    def note_busy(self, now: float) -> None:
        self.busy_seconds += max(0.0, now - self.busy_since)
        self.busy_since = now if self.queue.backlog or self.blocked else NEVER


class Lanes:
    def __init__(self) -> None:
        self._lanes: dict[int, Lane] = {}  # by flow
        self._busy: dict[int, Lane] = {}  # those that may have a backlog, or are blocked
        self._charged: dict[str, float] = defaultdict(float)  # bytes over weight, of each party
        self._clock = 0.0
        self._clocks: dict[str, float] = defaultdict(float)  # within each party
        self.blocked = False  # any of them

    @property
    def backlog(self) -> int:
        return sum(lane.queue.backlog for lane in self._busy.values())

    def open(
        self, flow: int, origin: str, is_live: Callable[[float], bool], weights: Mapping[str, float]
    ) -> Lane:
        lane = self._lanes[flow] = Lane(origin, is_live, Scheduler(weights))
        return lane

    def add(self, job: Job, count: int) -> bool:
        flow = job.source.group.flow
        lane = self._busy[flow] = self._lanes[flow]
        return lane.queue.add(job, count)

    def block(self, flows: Container[int], everything: bool = False) -> None:
        """These, and no others."""
        if flows or everything or self.blocked:
            for flow, lane in self._lanes.items():
                lane.blocked = everything or flow in flows
                if lane.blocked:
                    self._busy[flow] = lane
            self.blocked = any(lane.blocked for lane in self._busy.values())

    def peek(self, now: float) -> Job | None:
        """The job to send from next."""
        lanes: Iterable[Lane] = self._busy.values()
        if len(self._busy) > 1:
            lanes = sorted(lanes, key=lambda lane: (self._charged[lane.party(now)], lane.charged))
        for lane in lanes:
            # A closed window may stay so for seconds, and control messages cannot wait that long.
            if lane.blocked and now < lane.sent_at + PERSIST_SECONDS:
                continue
            if job := lane.queue.peek(now, lane.blocked):
                return job
        return None

    def take(self, now: float, job: Job, count: int, loss: float) -> None:
        """`count` packets of the job that `peek` gave have been sent."""
        group, size = job.source.group, count * job.source.frame
        lane = self._lanes[group.flow]
        lane.queue.take(job, count)
        lane.used, lane.sent_at = lane.usage(now) * _USAGE_SECONDS + size * (1 - loss), now
        if not group.kind:
            lane.served_bytes += size * (1 - loss)
        # Whoever was idle goes first, but has saved no credit.
        party = lane.party(now)
        self._clock = max(self._clock, self._charged[party])
        self._charged[party] = self._clock + (size if party else size / _UNPROVEN_WEIGHT)
        self._clocks[party] = start = max(self._clocks[party], lane.charged)
        lane.charged = start + size

    def note_busy(self, now: float) -> None:
        for flow, lane in list(self._busy.items()):
            lane.note_busy(now)
            if lane.busy_since == NEVER:
                del self._busy[flow]

    def share(self, now: float, own: Lane, capacity: float) -> float:
        """What this lane would get of the link, if it wanted all and the others no more."""
        usages: dict[str, list[float]] = defaultdict(list)
        for lane in self._lanes.values():
            if lane is not own and lane.used:
                usages[lane.party(now)].append(lane.usage(now))
        unproven = sum(usages.pop(_UNPROVEN, ()))
        capacity -= min(unproven, capacity * _UNPROVEN_WEIGHT)
        siblings = usages.pop(own.origin, ())
        return _max_min_share(_max_min_share(capacity, map(sum, usages.values())), siblings)


def _max_min_share(capacity: float, rivals: Iterable[float]) -> float:
    left = sorted(rivals, reverse=True)
    while left and left[-1] < capacity / (len(left) + 1):
        capacity -= left.pop()
    return capacity / (len(left) + 1)
