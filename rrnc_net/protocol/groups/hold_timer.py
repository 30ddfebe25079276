"""When a node stops waiting for the rest of a group, and works with what it has.

A group is ready once every upstream has delivered what it promised. An upstream that has been
silent for a while is not waited for. Nor is anyone for longer than the pauses seen lately within
groups, unless it is still busy with earlier groups.
"""

import heapq
from collections.abc import Iterator
from itertools import count

from rrnc_net.protocol.groups.admission import Admission, Arrivals
from rrnc_net.protocol.machine import NEVER
from rrnc_net.protocol.wire import Kind

_SILENCE_SECONDS = 0.5  # two of a link's longest probe timeouts
_MIN_WAIT_SECONDS = 0.035  # a daemon's longest polling interval, and a little
_MAX_WAIT_SECONDS = 0.400  # covers a repair over an intercontinental link
_MAX_SHORT_WAIT_SECONDS = 0.050  # short packets are cheap to repeat, and others wait for them
_PAUSE_HALF_LIFE_SECONDS = 2.0
_MAX_HOLD_SECONDS = 1.0  # after this, a group that still trickles in is passed on as it comes


class HoldTimer:
    def __init__(self, kind: Kind, admission: Admission) -> None:
        self._admission = admission
        self._longest = _MAX_WAIT_SECONDS if kind == Kind.LONG else _MAX_SHORT_WAIT_SECONDS
        self._heard: dict[str, float] = {}
        self._reached: dict[str, float] = {}  # when the latest group that each has sent to began
        self._last_heard = self._busy_since = -NEVER
        self._pause, self._pause_at = 0.0, 0.0
        self._timers: list[tuple[float, int, Arrivals]] = []
        self._ties = count()

    @property
    def deadline(self) -> float:
        timers = self._timers
        while timers and timers[0][2].due_at == NEVER:
            heapq.heappop(timers)
        return timers[0][0] if timers else NEVER

    def outstanding(self, now: float, arrivals: Arrivals) -> int:
        """How many more packets of the group are expected."""
        expected = 0
        for sender, quota in arrivals.quotas.items():
            if sender in arrivals.promised:
                expected += arrivals.promised[sender] - arrivals.admitted[sender]
            elif now - max(self._heard.get(sender, -NEVER), self._busy_since) <= _SILENCE_SECONDS:
                expected += quota
        return expected

    def trickling(self, now: float, arrivals: Arrivals) -> bool:
        """Whether the group is incomplete, but was added to a moment ago."""
        return now < arrivals.last_at + self._wait(now) and self.outstanding(now, arrivals) > 0

    def arrived(self, now: float, sender: str, arrivals: Arrivals) -> bool:
        """Note an admission. True if the group is ready now; otherwise `ready` gives it later."""
        if now - self._last_heard > _SILENCE_SECONDS:
            self._busy_since = now
            self._note_pause(now, _MAX_SHORT_WAIT_SECONDS)  # nothing is known yet of this traffic
        self._heard[sender] = self._last_heard = now
        self._note_pause(now, now - arrivals.last_at)
        arrivals.first_at, arrivals.last_at = min(arrivals.first_at, now), now
        self._reached[sender] = max(arrivals.first_at, self._reached.get(sender, -NEVER))
        if not self.outstanding(now, arrivals):
            arrivals.due_at = NEVER
            return True
        due_at = now + self._wait(now)
        if arrivals.due_at == NEVER:
            self._set_timer(due_at, arrivals)
        arrivals.due_at = due_at
        return now - arrivals.first_at > _MAX_HOLD_SECONDS

    def ready(self, now: float) -> Iterator[Arrivals]:
        """The groups whose wait has run out."""
        while self.deadline <= now:
            arrivals = heapq.heappop(self._timers)[2]
            if arrivals.due_at <= now and self._lagging(now, arrivals):
                arrivals.due_at = now + _MIN_WAIT_SECONDS
            if arrivals.due_at > now:
                self._set_timer(arrivals.due_at, arrivals)
                continue
            arrivals.due_at = NEVER
            if arrivals.holders:
                yield arrivals

    def _lagging(self, now: float, arrivals: Arrivals) -> bool:
        """Whether a live upstream has yet to finish this group, and has begun no later one."""
        return now < arrivals.last_at + self._longest and any(
            now - self._heard.get(sender, -NEVER) <= _SILENCE_SECONDS
            and self._reached[sender] <= arrivals.first_at
            and arrivals.admitted.get(sender, 0) < arrivals.promised.get(sender, 1)
            for sender in arrivals.quotas
        )

    def _set_timer(self, at: float, arrivals: Arrivals) -> None:
        if len(self._timers) > 2 * len(self._admission) + 64:  # most are of forgotten groups
            self._timers = [t for t in self._timers if t[2].holders and t[2].due_at != NEVER]
            heapq.heapify(self._timers)
        heapq.heappush(self._timers, (at, next(self._ties), arrivals))

    def _recent_pause(self, now: float) -> float:
        return self._pause * float(0.5 ** ((now - self._pause_at) / _PAUSE_HALF_LIFE_SECONDS))

    def _note_pause(self, now: float, pause: float) -> None:
        if pause > _MIN_WAIT_SECONDS / 2 and pause > self._recent_pause(now):
            self._pause, self._pause_at = min(pause, self._longest), now

    def _wait(self, now: float) -> float:
        return min(max(1.5 * self._recent_pause(now), _MIN_WAIT_SECONDS), self._longest)
