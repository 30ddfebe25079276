"""When a node stops waiting for the rest of a group.

It waits for an upstream that is busy with this group or earlier ones, or has paused only briefly.
Once one upstream has delivered all that it promised, the others have a limited time. Both waits
are kept for each upstream alone: they double when it completes a group, and halve when it does not.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.protocol.groups.admission import Admission, Arrivals
from rrnc_net.protocol.machine import NEVER

_MIN_WAIT_SECONDS = 0.035  # a daemon's longest polling interval, and a little
# Of its allowance, an upstream may pause this much: before it begins a group; while it holds or
# repairs one, having gone on to the next; and when it sends nothing, so that asking is of no use.
_PAUSE_GAIN, _OVERTAKEN_GAIN, _STALL_GAIN = 0.5, 1.0, 3.0
_RATE_EPOCH_SECONDS = 0.25  # over which the rate of arrivals is measured; several polling intervals


class Hold(NamedTuple):
    initial_seconds: float
    max_seconds: float
    max_bytes: int  # of arrivals; on fast links this ends a hold first


# A relay that gives up early only mixes less, while a sink asks for packets that are on their way.
# So a sink outwaits a relay, and with it an honest upstream that a liar has kept waiting.
# The initial waits cover a few hops, and the longest the skew between paths of ten slow ones.
AT_A_SINK = Hold(0.4, 2.0, limits.WINDOW_BYTES // 4)
AT_A_RELAY = Hold(0.15, 1.0, limits.WINDOW_BYTES // 8)
OF_SHORT_PACKETS = Hold(0.05, 0.05, limits.WINDOW_BYTES)  # they are cheap to send again


@dataclass(slots=True)
class _Upstream:
    allowance: float  # seconds by which it may trail the first
    heard_at: float = -NEVER
    reached: float = -NEVER  # when the latest group that it has sent to began


class HoldTimer:
    def __init__(self, hold: Hold, admission: Admission) -> None:
        self._hold, self._admission = hold, admission
        self._upstreams: dict[str, _Upstream] = defaultdict(lambda: _Upstream(hold.initial_seconds))
        self._epoch_at = -NEVER
        self._epoch_bytes, self._limit = 0, hold.max_seconds
        self._timers: list[tuple[float, int, Arrivals]] = []
        self._ties = count()
        admission.on_closed = self._stop_waiting

    @property
    def deadline(self) -> float:
        timers = self._timers
        while timers and timers[0][2].due_at != timers[0][0]:
            heapq.heappop(timers)
        return timers[0][0] if timers else NEVER

    def awaited(self, now: float, arrivals: Arrivals) -> dict[str, float]:
        """The upstreams from which more of the group is expected, and until when."""
        awaited = {}
        for name, quota in arrivals.quotas.items():
            complete = arrivals.admitted.get(name, 0) >= arrivals.promised.get(name, quota)
            if complete or arrivals.finished or arrivals.overdue.get(name):
                continue
            if (until := self._awaited_until(name, arrivals)) > now:
                awaited[name] = until
            else:
                self._give_up(name, arrivals)
        return awaited

    def arrived(self, now: float, name: str, arrivals: Arrivals, size: int) -> dict[str, float]:
        """Note an admission, and return `awaited`. If that is not empty, `expired` follows."""
        self._note_traffic(now, size)
        arrivals.first_at = min(arrivals.first_at, now)
        upstream = self._upstreams[name]
        if name in arrivals.overdue and name not in arrivals.heard_at:
            arrivals.overdue[name] = False  # a late start shows that the rest is on its way
        upstream.heard_at = arrivals.heard_at[name] = now
        upstream.reached = max(upstream.reached, arrivals.first_at)
        if arrivals.admitted[name] == arrivals.promised[name]:
            # On slow links, paths differ by as much as a stage takes.
            arrivals.led_at = min(arrivals.led_at, 2 * now - arrivals.first_at)
            if len(arrivals.admitted) > 1 or len(arrivals.quotas) == 1:  # so it is not invented
                gain = 4 if name in arrivals.overdue else 2
                upstream.allowance = min(gain * upstream.allowance, self._hold.max_seconds)
        return self._watch(now, arrivals)

    def any_absent(self, arrivals: Arrivals) -> bool:
        """Whether an upstream has sent nothing of this group, and has been missing for a while."""
        absent = arrivals.quotas.keys() - arrivals.admitted.keys()
        return any(self._upstreams[name].allowance < self._hold.initial_seconds for name in absent)

    def excuse(self, now: float, name: str) -> None:
        """The node itself has kept this upstream from sending, until now."""
        self._upstreams[name].heard_at = now

    def expired(self, now: float) -> Iterator[tuple[Arrivals, dict[str, float]]]:
        """The groups in which the wait for an upstream may have run out, each with `awaited`."""
        while self.deadline <= now:
            arrivals = heapq.heappop(self._timers)[2]
            arrivals.due_at = NEVER
            if arrivals.holders:
                yield arrivals, self._watch(now, arrivals)

    def _stop_waiting(self, arrivals: Arrivals) -> None:
        if arrivals.due_at != NEVER:
            arrivals.overdue, arrivals.due_at = dict.fromkeys(arrivals.quotas, True), 0.0
            heapq.heappush(self._timers, (0.0, next(self._ties), arrivals))

    def _watch(self, now: float, arrivals: Arrivals) -> dict[str, float]:
        awaited = self.awaited(now, arrivals)
        if not awaited:
            arrivals.due_at = NEVER
        elif (due_at := min(awaited.values())) < arrivals.due_at:
            if len(self._timers) > 2 * len(self._admission) + 64:  # most are of forgotten groups
                self._timers = [t for t in self._timers if t[2].holders and t[2].due_at == t[0]]
                heapq.heapify(self._timers)
            arrivals.due_at = max(due_at, now + _MIN_WAIT_SECONDS / 4)
            heapq.heappush(self._timers, (arrivals.due_at, next(self._ties), arrivals))
        return awaited

    def _awaited_until(self, name: str, arrivals: Arrivals) -> float:
        upstream = self._upstreams[name]
        if upstream.reached <= arrivals.first_at:  # it is busy with this group or an earlier one
            active_at = max(upstream.heard_at, arrivals.first_at)
            gain = _STALL_GAIN if name in arrivals.promised else _PAUSE_GAIN
        else:
            active_at, gain = arrivals.heard_at.get(name, arrivals.first_at), _OVERTAKEN_GAIN
        paused_until = active_at + max(gain * upstream.allowance, _MIN_WAIT_SECONDS)
        return min(paused_until, arrivals.led_at + min(upstream.allowance, self._limit))

    def _give_up(self, name: str, arrivals: Arrivals) -> None:
        upstream = self._upstreams[name]
        # A group that one other upstream sent may be its invention.
        vouched = name in arrivals.admitted or len(arrivals.admitted) > 1
        if (vouched or upstream.heard_at < arrivals.first_at) and name not in arrivals.overdue:
            upstream.allowance = max(upstream.allowance / 2, _MIN_WAIT_SECONDS)
        arrivals.overdue[name] = True

    def _note_traffic(self, now: float, size: int) -> None:
        self._epoch_bytes += size
        if (seconds := now - self._epoch_at) >= _RATE_EPOCH_SECONDS:
            filling = max(self._hold.max_bytes * seconds / self._epoch_bytes, _MIN_WAIT_SECONDS)
            self._limit = min(filling, self._hold.max_seconds)
            self._epoch_at, self._epoch_bytes = now, 0
