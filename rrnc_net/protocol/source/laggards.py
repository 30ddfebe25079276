"""Finds the sink that sets the pace of the others, so that it can wait for a later transfer.

A sink lags if, for most of a period, it kept another waiting, and took under a tenth of the rate
that the other has shown. The other may be idle in this transfer, or parked: a sink that was fast
only until its rival had been parked must give way in turn.

Under steering, the pace follows the slowest plan and the largest demand, so that nobody waits.
There a sink lags if its plan has a tenth of the others' rate, or it asks for more than they do and
audits find no cause.
"""

from collections import defaultdict
from math import inf
from operator import attrgetter

from rrnc_net.protocol.source.session import SinkSession
from rrnc_net.protocol.source.window import SendWindow
from rrnc_net.protocol.steering.steerer import Steerer

_PERIOD_SECONDS = 3.0  # longer than a disk's sync, or a link's outage and recovery
_LAG_RATIO = 10  # so serving the others first makes the laggard finish at most a tenth later
_GREED_RATIO = 1.3  # of the packets that it takes for a generation; trimming explains half of this


class Laggards:
    def __init__(
        self, now: float, window: SendWindow, timeout: float, steerer: Steerer | None
    ) -> None:
        self._window, self._steerer = window, steerer
        self._period = min(_PERIOD_SECONDS, timeout / 3)  # so that it is parked before it fails
        self._culprits: list[str] = []  # since the last call
        self._begin_period(now)

    def _begin_period(self, now: float) -> None:
        self._began_at = self._seen_at = now
        self._blamed_seconds: dict[str, float] = defaultdict(float)
        self._rival_rate = 0.0
        self._further_before = {name: one.further for name, one in self._window.trackers.items()}
        self._acked_before = {name: one.acked for name, one in self._window.trackers.items()}

    def find(self, now: float, sessions: list[SinkSession]) -> SinkSession | None:
        """Call at each poll."""
        window = self._window
        for name in self._culprits:
            self._blamed_seconds[name] += now - self._seen_at
        behind = [name for name, tracker in window.trackers.items() if window.waits_for(tracker)]
        idle = window.trackers.keys() - behind if window.input.ready_at <= now else ()
        rates = [one.shown_rate for one in sessions if one.name in idle or one.wants_turn(now)]
        self._culprits, self._seen_at = behind if rates else [], now
        self._rival_rate = max([self._rival_rate, *rates])
        if now < self._began_at + self._period:
            return None
        laggard = self._judge(now - self._began_at) or self._judge_by_plan()
        self._begin_period(now)
        return laggard

    def _judge(self, seconds: float) -> SinkSession | None:
        blamed, trackers = self._blamed_seconds, self._window.trackers
        name = max(trackers, key=lambda name: (blamed[name], -trackers[name].acked))
        rate = (trackers[name].acked - self._acked_before[name]) / seconds
        if blamed[name] < seconds / 2 or rate * _LAG_RATIO >= self._rival_rate:
            return None
        trackers[name].session.shown_rate = rate  # its earlier peak was a window filling up
        return trackers[name].session

    def _judge_by_plan(self) -> SinkSession | None:
        trackers = self._window.trackers
        if self._steerer is None or self._steerer.searching or len(trackers) < 2:
            return None
        slowest, *others = sorted(trackers.values(), key=attrgetter("planned_rate"))
        if slowest.planned_rate * _LAG_RATIO < others[0].planned_rate < inf:
            return slowest.session
        *_, (usual, _), (most, name) = sorted((self._demand(name), name) for name in trackers)
        return trackers[name].session if most > _GREED_RATIO * usual else None

    def _demand(self, name: str) -> float:
        tracker = self._window.trackers[name]
        acked = max(1, tracker.acked - self._acked_before[name])
        return max(tracker.stretch, 1 + (tracker.further - self._further_before[name]) / acked)
