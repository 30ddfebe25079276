"""Finds the sink that sets the pace of the others, so that it can wait for a later transfer.

A sink lags if, for most of a period, it kept another waiting, and took under a tenth of the rate
that the other has shown. The other may be idle in this transfer, or parked: a sink that was fast
only until its rival had been parked must give way in turn.
"""

from collections import defaultdict

from rrnc_net.protocol.source.session import SinkSession
from rrnc_net.protocol.source.window import SendWindow

_PERIOD_SECONDS = 3.0  # longer than a disk's sync, or a link's outage and recovery
_LAG_RATIO = 10  # so serving the others first makes the laggard finish at most a tenth later


class Laggards:
    def __init__(self, now: float, window: SendWindow, timeout: float) -> None:
        self._window = window
        self._period = min(_PERIOD_SECONDS, timeout / 3)  # so that it is parked before it fails
        self._culprits: list[str] = []  # since the last call
        self._begin_period(now)

    def _begin_period(self, now: float) -> None:
        self._began_at = self._seen_at = now
        self._blamed_seconds: dict[str, float] = defaultdict(float)
        self._rival_rate = 0.0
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
        laggard = self._judge(now - self._began_at)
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
